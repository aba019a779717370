import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from synthetic import site_keys, weather

import heliocast
from heliocast.data.reader import Reader
from heliocast.data.sources import make_source

pytestmark = pytest.mark.fresh_hydra

AT = pd.Timestamp("2023-05-08T11:00Z")
QUICK = {"figures": False}


def test_the_manuals_example_runs_twice_and_leaves_no_trace(tmp_path, monkeypatch):
    page = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    weather().to_csv(tmp_path / "site.csv", index=False)
    monkeypatch.chdir(tmp_path)
    loggers = logging.getLogger(), logging.getLogger("heliocast")
    before = [(logger.level, list(logger.handlers)) for logger in loggers]
    names = {}
    for _ in range(2):
        exec(example, names)
    assert len(names["forecast"]) == 3 and "power_kw" in names["forecast"]
    assert Path.cwd() == tmp_path and len(list(tmp_path.glob("outputs/*/model"))) == 2
    assert [(logger.level, list(logger.handlers)) for logger in loggers] == before


def test_a_file_and_its_frame_are_interchangeable(tmp_path):
    frame = weather(step="5min", days=40)
    sky = np.where(frame["ghi"] > 300, "fair", "dull")
    local = frame["time"].dt.tz_convert("Etc/GMT-1").dt.strftime("%d.%m.%Y %H:%M")
    path = tmp_path / "logger.csv"
    pd.DataFrame({"When": local, "Sun": frame["ghi"] * 0.3, "sky": sky}).to_csv(path, index=False)
    keys = {"timezone": "Etc/GMT-1", "ghi": "Sun", "unit": "kJ/m2", "past": ["sky"], **site_keys()}
    read = heliocast.read(path, **keys)
    np.testing.assert_allclose(read["ghi"], frame["ghi"], atol=1e-6)
    runs = [
        heliocast.train(path, "ar", settings=QUICK, folder=tmp_path / "a", step="30min", **keys),
        heliocast.train(read, "ar", settings=QUICK, folder=tmp_path / "b", step="30min"),
    ]
    expected = runs[0].forecasts.query("issue_time == @AT")["forecast"]
    for run in runs:
        for data in (path, read):
            table = run.forecaster.forecast(data, at=AT)
            np.testing.assert_allclose(table["forecast"], expected, atol=0.01)


def test_a_plain_series_trains_and_scores(tmp_path):
    series = weather().set_index("time")["ghi"]
    run = heliocast.train(series, "persistence", settings=QUICK, folder=tmp_path, **site_keys())
    scores = heliocast.score(run.forecasts)
    assert scores["rmse"].tolist() == run.metrics.query("split == 'test'")["rmse"].tolist()
    assert run.forecaster.forecast(series[:AT])["issue_time"].iloc[0] == AT


def test_mistakes_raise_one_kind_of_error(tmp_path):
    with pytest.raises(heliocast.HeliocastError, match=r"data\.latitude"):
        heliocast.train(weather(), "cliper", folder=tmp_path)
    with pytest.raises(heliocast.HeliocastError, match="lstm"):
        heliocast.train(weather(), "lstn", folder=tmp_path)
    with pytest.raises(heliocast.HeliocastError, match="observed"):
        heliocast.score(weather())


def test_every_public_name_is_documented():
    assert all(getattr(heliocast, name).__doc__ for name in heliocast.__all__)


def test_past_all_takes_the_weather_columns():
    frame = weather().assign(temp_air=np.arange(960) % 7, record=np.arange(960))
    measurements = Reader(make_source({"past": "all", **site_keys()}), frame=frame).read()
    assert list(measurements.past) == list(measurements.source.past) == ["temp_air"]


def test_a_part_of_a_read_frame_is_not_converted_twice(tmp_path):
    frame = weather()
    frame.assign(sun=frame.pop("ghi") * 0.36).to_csv(tmp_path / "a.csv", index=False)
    data = heliocast.read(tmp_path / "a.csv", ghi="sun", unit="J/cm2", scale=1.1, **site_keys())
    forecaster = heliocast.train(data, "ar", settings=QUICK, folder=tmp_path).forecaster
    whole = forecaster.forecast(data, at=AT)["forecast"]
    for part in (data.drop(columns="flag"), data[["start", "ghi"]], data.set_index("end")["ghi"]):
        np.testing.assert_allclose(forecaster.forecast(part, at=AT)["forecast"], whole)


def test_training_logs_at_the_callers_level(tmp_path, caplog):
    frame = weather()
    gappy = frame[~frame["time"].between("2023-04-10T00:00Z", "2023-04-20T00:00Z")]
    heliocast.train(gappy, "cliper", settings=QUICK, folder=tmp_path, **site_keys())
    assert {record.levelname for record in caplog.records} == {"WARNING"}
    assert "INFO Training on" in (tmp_path / "train.log").read_text(encoding="utf-8")


def test_groups_plant_keys_and_a_name_are_arguments(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = QUICK | {"callbacks": "stock", "logger": None, "name": "my roof"}
    pv = {"kwp": np.array([4, 2.5]), "tilt": 30, "azimuth": (90, 270)}
    step = pd.Timedelta("2h")
    run = heliocast.train(weather(), "cliper", settings=settings, pv=pv, step=step, **site_keys())
    config = yaml.safe_load((run.folder / "config.yaml").read_text(encoding="utf-8"))
    assert "early_stopping" in config["callbacks"] and "logger" not in config
    assert (config["pv"]["kwp"], config["data"]["step"]) == ([4, 2.5], "2h")
    assert run.folder.name.endswith("_my-roof") and set(run.forecasts["run"]) == {"my roof"}


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"pv": 10}, "kwp"),
        ({"latitud": 3}, "Did you mean latitude"),
        ({"nwp": pd.DataFrame()}, "give the path"),
        ({"settings": ["horizon"]}, "dict"),
        ({"settings": {"sample": 3}}, "-m"),
        ({"folder": "x" * 300}, "too long"),
        ({"config_dir": "~no-such-user/conf"}, "unknown user"),
    ],
)
def test_a_wrong_argument_is_named(arguments, said):
    with pytest.raises(heliocast.HeliocastError, match=said):
        heliocast.train(weather(), "cliper", **arguments)


@pytest.fixture
def meter(tmp_path, monkeypatch):
    """A 10 kW plant's file, and a weather forecast for each day, issued two days ahead."""
    monkeypatch.chdir(tmp_path)
    frame = weather()
    frame[["time"]].assign(**{"AC power": frame["ghi"] / 100}).to_csv("meter.csv", index=False)
    issued = frame["time"].dt.floor("1D") - pd.Timedelta("2D")
    frame.assign(issue_time=issued).to_parquet("runs.parquet")


def test_the_manuals_plant_learns_from_all_the_data(meter):
    page = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    names = {"heliocast": heliocast}
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    run = names["run"]
    assert run.forecasts.empty and run.totals.empty
    assert set(zip(run.metrics["split"], run.metrics["unit"], strict=True)) == {
        ("validation", "kW")
    }


def test_a_meters_file_frame_and_series_give_the_same_totals(meter):
    keys = {"power": "AC power", "unit": "kW", **site_keys()}
    read = heliocast.read("meter.csv", **keys)
    assert list(read) == ["start", "end", "power", "flag"]
    plain = pd.read_csv("meter.csv", index_col="time", parse_dates=True)["AC power"]
    settings = QUICK | {"horizon": "tomorrow", "issue_at": "10:00"}
    runs = [
        heliocast.train(data, "cliper", settings=settings, **keys) for data in ("meter.csv", plain)
    ]
    for data in (read, read.set_index("end")["power"]):
        runs.append(heliocast.train(data, "cliper", settings=settings))
    assert set(runs[0].totals["unit"]) == {"kWh"}
    for run in runs[1:]:
        np.testing.assert_allclose(run.totals["forecast"], runs[0].totals["forecast"], rtol=1e-5)
