"""`importance=true`, on data in which it is known which inputs matter."""

import numpy as np
import pandas as pd
import pytest
from runs import train
from synthetic import site_keys, weather
from weather_runs import forecast_runs

from heliocast.cli.main import main

FRAME = weather(days=60)
LONG_VALIDATION = {"split__test_length": "2d", "split__validation_length": "20d"}


def increases(folder):
    table = pd.read_csv(folder / "importance.csv")
    assert table.columns.tolist() == ["input", "lead_minutes", "rmse_increase"]
    return table.pivot(index="lead_minutes", columns="input", values="rmse_increase")


def test_a_column_that_foretells_matters_and_noise_does_not(tmp_path):
    rng = np.random.default_rng(0)
    frame = FRAME.assign(
        beam_upwind=FRAME["ghi"].shift(-1),
        noise=rng.normal(size=len(FRAME)),
        sky=rng.choice(["fog", "haze"], len(FRAME)),
    )
    keys = {"data__past": ["beam_upwind", "noise", "sky"], "model__trees": 60}
    keys |= LONG_VALIDATION
    with_it = train(tmp_path, frame, "gbm", importance=True, **keys)
    by_lead = increases(tmp_path)
    assert by_lead.index.tolist() == ["120", "180", "60", "all"]
    assert by_lead.loc["60", "past: beam_upwind"] > 10
    pooled = by_lead.loc["all"]
    assert pooled[["past: noise", "past: sky"]].abs().max() < pooled["past: beam_upwind"] / 5

    pd.testing.assert_frame_equal(train(tmp_path, frame, "gbm", **keys), with_it)
    assert not (tmp_path / "importance.csv").exists()


def test_the_past_fades_with_the_lead_and_what_is_not_read_is_zero(tmp_path):
    train(tmp_path, FRAME, "cliper", importance=True, **LONG_VALIDATION)
    by_lead = increases(tmp_path)
    assert by_lead.loc["60", "measurements"] > by_lead.loc["180", "measurements"] > 0
    assert (by_lead[["sun", "last days"]] == 0).all(axis=None)


def test_a_weather_forecast_counts_whole_and_by_variable(tmp_path):
    runs = forecast_runs(days=60, skill=0.9)
    runs["temp_air"] = np.random.default_rng(0).normal(15, 3, len(runs))
    runs.to_csv(tmp_path / "nwp.csv", index=False)
    keys = {"data__nwp": str(tmp_path / "nwp.csv"), "data__nwp_delay": "0h", "importance": True}
    train(tmp_path, FRAME, "nwp", **keys)
    pooled = increases(tmp_path).loc["all"]
    assert pooled[["nwp", "nwp: ghi"]].min() > 50
    assert (pooled[["measurements", "nwp: temp_air"]] == 0).all()


def test_the_test_period_has_no_bearing(tmp_path):
    other = FRAME.assign(ghi=FRAME["ghi"].where(FRAME["time"] < "2023-05-20", FRAME["ghi"] * 0.8))
    for name, frame in (("first", FRAME), ("second", other)):
        train(tmp_path / name, frame, "ar", importance=True, split__test_start="2023-05-20")
    pd.testing.assert_frame_equal(increases(tmp_path / "first"), increases(tmp_path / "second"))


@pytest.fixture
def words(tmp_path):
    FRAME.to_csv(tmp_path / "site.csv", index=False)
    keys = site_keys() | {"path": tmp_path / "site.csv"}
    return ["train", "figures=false", *(f"data.{key}={value}" for key, value in keys.items())]


def test_it_is_printed_and_charted(words, tmp_path, capsys):
    assert main([*words, "model=ar", "importance=true", f"hydra.run.dir={tmp_path}/run"]) == 0
    printed = "".join(capsys.readouterr())
    assert "RMSE, W/m²\nmeasurements" in printed
    assert "mostly chance. Set split.validation_length=14d" in printed
    assert main(["report", f"runs={tmp_path}/run", f"out={tmp_path}/r.html", "figures=false"]) == 0
    assert "Which inputs matter" in (tmp_path / "r.html").read_text("utf-8")


def test_a_finished_sweep_gains_it_in_the_same_folders(words, tmp_path):
    sweep = [*words, "-m", "model=cliper,ar", f"hydra.sweep.dir={tmp_path}/sweep"]
    assert main(sweep) == 0
    assert main([*sweep, "importance=true"]) == 0
    assert len(list(tmp_path.glob("sweep/*/importance.csv"))) == 2
    assert len(list(tmp_path.glob("sweep/*/run.json"))) == 2
