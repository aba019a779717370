"""`model=chronos`, with the smallest Chronos-Bolt, which is downloaded from the model hub."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from runs import train
from synthetic import MUNICH, weather
from weather_runs import forecast_runs

import heliocast
from heliocast.cli.main import main
from heliocast.core.errors import HeliocastError
from heliocast.core.sun import sun_table
from heliocast.models import chronos_checkpoint

TINY = "amazon/chronos-bolt-tiny"
WINDOW = 64
FRAME = weather(days=30)
AT = pd.Timestamp("2023-04-26T10:00Z")
VALUES = ["forecast", "q10", "q50", "q90"]


def chronos(folder, checkpoint=TINY, frame=FRAME, **keys):
    keys = {"quantiles": [0.1, 0.5, 0.9], "issue_every": "2h", "calibrate": False} | keys
    keys |= {"model__checkpoint": str(checkpoint), "model__window": WINDOW}
    return train(folder, frame, "chronos", **keys)


@pytest.fixture
def copy(tmp_path):
    """The checkpoint in a folder of the user's."""
    return Path(shutil.copytree(chronos_checkpoint.locate(TINY), tmp_path / "weights"))


def test_it_is_trained_saved_and_forecasts_as_in_its_backtest(tmp_path):
    table = chronos(tmp_path, calibrate=True)
    scored = table.query("scored")
    assert scored["fallback"].mean() < 0.01
    assert 0.7 < scored["observed"].between(scored["q10"], scored["q90"]).mean() < 0.9
    assert sum(file.stat().st_size for file in (tmp_path / "model").iterdir()) < 100_000

    chronos_checkpoint.load.cache_clear()
    latest, out = tmp_path / "latest.csv", tmp_path / "forecast.csv"
    FRAME[FRAME["time"] <= AT].to_csv(latest, index=False)
    assert main(["predict", f"run={tmp_path}", f"data.path={latest}", f"out={out}"]) == 0
    backtest = table[table["issue_time"] == AT]
    np.testing.assert_allclose(pd.read_csv(out)[VALUES], backtest[VALUES], atol=0.01)


def test_its_quantiles_are_those_of_chronoss_own_pipeline(tmp_path):
    from chronos import BaseChronosPipeline

    table = chronos(tmp_path, issue_every=None, split__test_start="2023-04-20", model__night="keep")
    past = table[(table["lead_minutes"] == 60) & (table["end"] <= AT)].tail(WINDOW)
    index = (past["observed"] / past["clear_sky"]).where(past["zenith"] < 85)
    pipeline = BaseChronosPipeline.from_pretrained(chronos_checkpoint.locate(TINY))
    expected, _ = pipeline.predict_quantiles(torch.tensor(index.to_numpy()), 3, [0.1, 0.5, 0.9])
    ours = table[table["issue_time"] == AT]
    np.testing.assert_allclose(
        ours[VALUES[1:]] / ours[["clear_sky"]].values, expected[0], atol=1e-3
    )


def test_it_corrects_a_weather_forecast_and_does_without_one(tmp_path):
    """The runs know every cloud, but their index is 0.1 too high. They end on 28 April."""
    runs = forecast_runs(days=26, skill=1)
    edges = pd.date_range(end=FRAME["time"].iloc[-1], periods=len(FRAME) + 1, freq="1h")
    clear_sky = sun_table(MUNICH, edges)["clear_sky"]
    runs["ghi"] += 0.1 * runs["time"].map(dict(zip(FRAME["time"], clear_sky, strict=True)))
    runs.to_parquet(tmp_path / "runs.parquet")
    keys = {"data__nwp": str(tmp_path / "runs.parquet"), "data__nwp_delay": "1h"}
    table = chronos(tmp_path / "with", **keys).query("scored")
    alone = chronos(tmp_path / "alone", model__covariates=False, **keys).query("scored")

    has_run = table["nwp"].notna()
    errors = table[["forecast", "nwp"]].sub(table["observed"], axis=0).abs()[has_run].mean()
    assert errors["forecast"] < 0.1 * errors["nwp"]
    assert (alone["forecast"] - alone["observed"]).abs()[has_run].mean() > errors["nwp"]
    assert (~has_run).sum() > 20
    np.testing.assert_allclose(table.loc[~has_run, VALUES], alone.loc[~has_run, VALUES], atol=0.01)
    live = heliocast.load(tmp_path / "with").forecast(FRAME, at=AT, nwp=keys["data__nwp"])
    np.testing.assert_allclose(
        live[VALUES], table.loc[table["issue_time"] == AT, VALUES], atol=0.01
    )


def test_a_folder_runs_no_code_and_must_not_change(tmp_path, copy):
    config = json.loads((copy / "config.json").read_text())
    config["auto_map"] = {"AutoConfig": "custom.Config", "AutoModel": "custom.Model"}
    config["_attn_implementation_internal"] = config["attn_implementation"] = "no_such_kernel"
    (copy / "config.json").write_text(json.dumps(config))
    (copy / "custom.py").write_text("raise SystemExit('This code must not run.')")
    table = chronos(tmp_path / "folder", copy, issue_every="1d", horizon="12h")
    from_hub = chronos(tmp_path / "hub", issue_every="1d", horizon="12h")
    pd.testing.assert_frame_equal(table[VALUES], from_hub[VALUES])

    chronos_checkpoint.load.cache_clear()
    (copy / "config.json").write_text(json.dumps(config | {"layer_norm_epsilon": 0.1}))
    with pytest.raises(HeliocastError, match="not the one that this model was made with"):
        heliocast.load(tmp_path / "folder")
    shutil.rmtree(copy)
    with pytest.raises(HeliocastError, match="is not a folder"):
        heliocast.load(tmp_path / "folder")


def test_a_model_from_the_hub_finds_its_weights_in_another_cache(tmp_path, monkeypatch):
    cached = chronos_checkpoint.locate(TINY)
    elsewhere = shutil.copytree(cached, tmp_path / "another cache" / cached.name)
    with monkeypatch.context() as patch:
        patch.setattr("heliocast.models.chronos.locate", lambda _: elsewhere)
        table = chronos(tmp_path / "run", issue_every="10h")
    shutil.rmtree(elsewhere)
    backtest = table[table["issue_time"] == table.query("scored")["issue_time"].iloc[0]]
    live = heliocast.load(tmp_path / "run").forecast(FRAME, at=backtest["issue_time"].iloc[0])
    np.testing.assert_allclose(live[VALUES], backtest[VALUES], atol=0.01)


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("model.safetensors", None, "has no model.safetensors"),
        ("model.safetensors", b"cut short", "is damaged"),
        ("model.safetensors", b"\2\0\0\0\0\0\0\0{}", "is damaged"),
        ("config.json", b'{"model_type": "bert"}', "neither Chronos-2 nor Chronos-Bolt"),
    ],
)
def test_a_wrong_folder_is_refused(tmp_path, copy, file, content, message):
    (copy / file).unlink()
    if content:
        (copy / file).write_bytes(content)
    with pytest.raises(HeliocastError, match=message):
        chronos(tmp_path / "run", copy)


def test_without_the_extra_it_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "chronos", None)
    with pytest.raises(HeliocastError, match=r"pip install .*\[chronos\]"):
        chronos(tmp_path)
