import re

import numpy as np
import pandas as pd
import pytest
from loading import load
from synthetic import MUNICH, weather
from weather_runs import HOUR, forecast_runs

from heliocast.core.clock import Grid
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import sun_table
from heliocast.data.findings import Findings
from heliocast.data.reader import Reader
from heliocast.data.sources import make_source, resolve_sources
from heliocast.data.weather.runs import RunWindow, read_runs

DAYS = 60


@pytest.fixture(scope="module")
def runs():
    return forecast_runs(days=DAYS)


def load_with(runs, folder, measured=None, **keys):
    runs.to_parquet(folder / "runs.parquet")
    measured = weather(days=DAYS) if measured is None else measured
    return load(measured, nwp=folder / "runs.parquet", nwp_delay="6h", **keys)


def too_good(measurements):
    return any("too good" in warning for warning in measurements.warnings)


def test_honest_runs_pass(runs, tmp_path):
    assert not load_with(runs, tmp_path).warnings


def test_a_wrong_unit_is_refused_with_the_forecasts_key(runs, tmp_path):
    with pytest.raises(HeliocastError, match=r"weather forecasts.*data\.nwp_unit=kJ/m2"):
        load_with(runs.assign(ghi=3.6 * runs["ghi"]), tmp_path)


def test_a_wrong_zone_or_label_is_refused_with_the_forecasts_key(runs, tmp_path):
    wall = runs.assign(time=runs["time"].dt.tz_localize(None) + 3 * HOUR)
    with pytest.raises(HeliocastError, match=r"data\.nwp_timezone=UTC\+03:00"):
        load_with(wall, tmp_path, nwp_timezone="UTC")
    with pytest.raises(HeliocastError, match="timestamps without offsets"):
        load_with(runs.assign(time=runs["time"] + 3 * HOUR), tmp_path)
    with pytest.raises(HeliocastError, match=r"data\.nwp_label=start"):
        load_with(runs.assign(time=runs["time"] - HOUR), tmp_path)


def test_live_only_a_gross_fault_stops_the_forecast(read, runs):
    recent, live = runs.iloc[: 40 * 36], RunWindow(live=True)
    _, findings = read(recent.assign(ghi=0.35 * recent["ghi"]), delay="6h", window=live)
    assert not findings.wrong_settings
    assert read(recent.assign(ghi=recent["ghi"] * 3600), delay="6h", window=live)[1].wrong_settings


@pytest.mark.parametrize("skill", [0.4, 0.95])
@pytest.mark.parametrize("target", ["ghi", "power"])
def test_too_good_to_be_a_forecast(tmp_path, skill, target):
    measured, keys = weather(days=DAYS), {}
    if target == "power":  # a plant that faces west
        measured["ghi"] *= measured["time"].dt.hour / 3000
        measured, keys = measured.rename(columns={"ghi": "ac"}), {"power": "ac", "unit": "kW"}
    loaded = load_with(forecast_runs(days=DAYS, skill=skill), tmp_path, measured, **keys)
    assert too_good(loaded) == (skill > 0.9)


def test_runs_that_were_cut_from_one_series(runs, tmp_path):
    cut = runs.assign(ghi=runs.groupby("time")["ghi"].transform("last"))
    assert "exactly the same GHI" in load_with(cut, tmp_path).warnings[0]


def test_runs_that_cover_little_of_the_measurements(runs, tmp_path):
    assert "for only 2" in load_with(runs.iloc[: len(runs) // 4], tmp_path).warnings[0]


@pytest.mark.parametrize(
    ("folder", "site"), [("hres", "dra"), ("sonderborg", "sonderborg"), ("gefcom", "zone1")]
)
def test_real_archives_load_untouched_and_raise_no_alarm(shared, folder, site):
    (source,) = resolve_sources({"sites": shared / "data" / folder / "sites.csv", "site": site})
    loaded = Reader(source).read()
    expected = pd.read_csv(source.nwp)
    # One of HIRLAM's values is a quarter more than reaches the top of the atmosphere.
    impossible = (expected["time"] == "2010-12-29T12:00:00Z") & (expected["ghi"] > 350)
    np.testing.assert_array_equal(loaded.nwp["ghi"], expected["ghi"][~impossible])
    warnings = [
        warning for warning in loaded.warnings if re.search("eather (forecast|run)", warning)
    ]
    assert len(warnings) == impossible.sum() == (site == "sonderborg")


def test_ambiguous_dates_obey_the_date_order(tmp_path):
    def issue_times(issued, valid, **keys):
        rows = [f"{issued} 00:00,{valid} {hour}:00,300" for hour in (10, 11, 12)]
        path = tmp_path / "data.time.csv"
        path.write_text("\n".join(["issue_time,time,ghi", *rows, ""]))
        source = make_source({"nwp": path, "nwp_delay": "1h", "nwp_timezone": "UTC", **keys})
        grid = Grid(pd.Timestamp("2023-01-01T00:00Z"), HOUR, "UTC")
        found = read_runs(source, MUNICH, grid, RunWindow(), Findings())
        return set(found["issue_time"].dt.strftime("%Y-%m-%d"))

    with pytest.raises(HeliocastError, match=r"^data\.time\.csv: .*data\.date_order=dmy"):
        issue_times("03/06/2023", "03/06/2023")
    assert issue_times("03/06/2023", "03/06/2023", date_order="dmy") == {"2023-06-03"}
    assert issue_times("03/06/2023", "03/06/2023", date_order="mdy") == {"2023-03-06"}
    # The key may be meant for the measurements, so runs that show their own order keep it.
    assert issue_times("06/12/2023", "06/13/2023", date_order="dmy") == {"2023-06-12"}


def test_an_empty_list_of_columns_means_ghi_alone(runs):
    grid = Grid(pd.Timestamp("2023-01-01T00:00Z"), HOUR, "UTC")
    source = Source(nwp_delay="6h", nwp_columns=())
    found = read_runs(source, MUNICH, grid, RunWindow(), Findings(), runs[:99].assign(temp_air=9.0))
    assert list(found) == ["issue_time", "available_time", "end", "ghi"]


def test_runs_that_look_tilted_get_a_message_about_the_runs(read):
    edges = pd.date_range("2023-06-01", periods=20 * 24 + 1, freq="h", tz="UTC")
    clear_sky = sun_table(MUNICH, edges)["clear_sky"].to_numpy()
    _, findings = read(pd.DataFrame({"time": edges[1:], "ghi": 1.25 * clear_sky}), lead="24h")
    (warning,) = [each for each in findings.warnings if "tilted" in each]
    assert "The runs seem to be for a tilted plane" in warning
    assert "data.nwp_ghi and data.nwp_unit" in warning
