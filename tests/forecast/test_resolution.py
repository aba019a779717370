"""`resolution=`: a forecast at another step than its model's."""

import numpy as np
import pandas as pd
import pytest
from operation import QUIET
from pvlib.location import Location
from synthetic import site_keys, weather

import heliocast
from heliocast.cli.main import main
from heliocast.core.errors import HeliocastError
from heliocast.forecast.resolution import at_resolution, parse_resolution

HOUR = pd.Timedelta("1h")
PLACE = site_keys()
PV = {"kwp": 10, "tilt": 30, "azimuth": 180, "inverter_kw": 5}


@pytest.fixture(scope="module")
def issue(tmp_path_factory):
    """The hourly forecast of two days at a time, for a plant that is described."""
    frame = weather(start="2023-05-15", days=170)
    settings = {"horizon": "2d", "quantiles": [0.1, 0.9], "split.test_length": "0d"} | QUIET
    folder = tmp_path_factory.mktemp("run")
    run = heliocast.train(frame[:720], "cliper", settings=settings, folder=folder, **PLACE)
    return lambda at: run.forecaster.issue_one({"pv": PV}, pd.Timestamp(at), frame=frame)


def energy(table, column, by):
    hours = (table["end"] - table["start"]) / HOUR
    return (table[column] * hours).groupby(by(table["start"].dt)).sum().to_numpy()


@pytest.mark.parametrize("step", ["5min", "15min", "40min", "3h", "1d"])
def test_each_local_day_keeps_its_energy_as_the_clocks_change(issue, step):
    hourly = issue("2023-10-28T08:00Z")
    table = at_resolution(hourly, parse_resolution(step)).table
    assert list(table.columns) == list(hourly.table.columns)
    assert table["start"].iloc[1:].tolist() == table["end"].iloc[:-1].tolist()
    assert (table["q10"] <= table["q90"]).all()

    def date(starts):
        return starts.tz_convert("Europe/Berlin").dt.date

    for column in ("forecast", "q90", "power_kw"):
        assert energy(table, column, date) == pytest.approx(energy(hourly.table, column, date))


def test_quarters_keep_their_hours_energy_follow_the_sun_and_respect_the_inverter(issue):
    hourly = issue("2023-06-20T00:00Z")
    minutes = pd.date_range("2023-06-20T00:00:30Z", periods=2 * 1440, freq="min")
    sun = Location(PLACE["latitude"], PLACE["longitude"]).get_clearsky(minutes)["ghi"]
    hourly.table["forecast"] = sun.resample("1h").mean().to_numpy()
    table = at_resolution(hourly, parse_resolution("15min")).table

    truth = sun.resample("15min").mean().to_numpy()
    repeated = np.repeat(hourly.table["forecast"].to_numpy(), 4)
    assert np.abs(table["forecast"] - truth).max() < 0.05 * np.abs(repeated - truth).max()
    kept = energy(table, "power_kw", lambda starts: starts.floor("h"))
    assert kept == pytest.approx(hourly.table["power_kw"].to_numpy())
    assert table["power_q90_kw"].max() == pytest.approx(PV["inverter_kw"])


def test_predict_writes_the_step_that_is_asked_for(tmp_path):
    weather(start="2023-06-01", days=30).to_csv(tmp_path / "site.csv", index=False)
    keys = [f"data.{key}={each}" for key, each in (PLACE | {"path": tmp_path / "site.csv"}).items()]
    words = ["predict", "model=pretrained", "horizon=6h", "at=2023-06-20T06:00Z", *keys]
    assert main([*words, "resolution=15min", f"out={tmp_path / 'f.csv'}"]) == 0
    assert pd.read_csv(tmp_path / "f.csv")["lead_minutes"].tolist() == list(range(15, 361, 15))


@pytest.mark.parametrize("step", ["7min", "30s", "2d", "0min", "soon"])
def test_a_step_must_divide_a_day(step):
    with pytest.raises(HeliocastError, match="resolution"):
        parse_resolution(step)
