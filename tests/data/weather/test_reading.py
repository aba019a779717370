import json
import os

import numpy as np
import pandas as pd
import pytest
from open_meteo_server import reply
from weather_runs import HOUR, forecast_runs

from heliocast.core.errors import HeliocastError
from heliocast.core.sun import Site
from heliocast.data.weather import fetched_folder as archive
from heliocast.data.weather.runs import RunWindow

FIRST = pd.Timestamp("2023-03-25T00:00Z")
DAY = 24 * HOUR


@pytest.fixture(scope="module")
def runs():
    return forecast_runs()


def assert_runs(result, runs):
    assert result["issue_time"].tolist() == runs["issue_time"].tolist()
    assert result["end"].tolist() == runs["time"].tolist()
    np.testing.assert_allclose(result["ghi"], runs["ghi"], atol=1e-6)


def saved_reply(path, hourly="shortwave_radiation,temperature_2m", days=3, change=None, **query):
    query = {"latitude": 48.1, "longitude": 11.6, "hourly": hourly, "forecast_days": days} | query
    content = reply(query, FIRST)
    path.write_text(json.dumps(change(content) if change else content))
    return content["hourly"]


def test_an_export_with_its_own_names_zone_label_and_unit(read, runs, tmp_path):
    def local(times):
        return times.dt.tz_convert("Europe/Berlin").dt.strftime("%d.%m.%Y %H:%M")

    table = {"Lauf": local(runs["issue_time"]), "Zeit": local(runs["time"] - HOUR)}
    pd.DataFrame(table | {"G": runs["ghi"] * 3.6}).to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    keys = {"issue_time": "Lauf", "ghi": "G", "unit": "kJ/m2", "label": "start", "delay": "3h"}
    result, _ = read(tmp_path / "a.csv", timezone="Europe/Berlin", **keys)
    assert_runs(result, runs)
    assert list(result) == ["issue_time", "available_time", "end", "ghi"]
    with pytest.raises(HeliocastError, match=r"a\.csv: .*data\.nwp_timezone=UTC"):
        read(tmp_path / "a.csv", **keys)


@pytest.mark.parametrize(
    "names",
    [
        ["time", "valid_time", "ssrd"],
        ["Init Time", "Valid Time", "GHI forecast (W/m²)"],
        ["forecast_reference_time", "period_end", "irradiance_forecast"],
        ["run", "datetime", "shortwave_radiation"],
    ],
)
def test_columns_are_found(read, runs, names):
    frame = runs.set_axis(names, axis=1).assign(lead_hours=1, model="ifs")
    result, _ = read(frame, delay="0min")
    assert_runs(result, runs)
    assert result.shape[1] == 4


def test_an_issue_date_takes_the_hour_beside_it(read, runs):
    issued = runs["issue_time"].dt
    frame = runs.drop(columns="issue_time").assign(run_date=issued.strftime("%Y-%m-%d"))
    result, findings = read(frame.assign(cycle=issued.hour), delay="0", timezone="UTC")
    assert_runs(result, runs)
    assert list(result)[3:] == ["ghi"]
    assert not findings.warnings
    assert "no time of day" in read(frame[issued.hour == 12], delay="0")[1].warnings[0]


def test_known_variables_get_pvlibs_names_and_units(read, runs):
    given = {
        "t2m": 283.15,
        "Dew point [°F]": 41,
        "wind_speed_10m (km/h)": 36,
        "surface_pressure": 950,
        "tcc (0-1)": 0.25,
        "tp (m)": 0.002,
        "diffuse_radiation (kJ/m2)": 36,
        "Pollen": 7,
    }
    expected = {"temp_air": 10, "temp_dew": 5, "wind_speed": 10, "pressure": 95000}
    expected |= {"cloud_cover": 25, "precipitation": 2, "dhi": 10, "Pollen": 7}
    frame = runs.assign(**given)
    assert read(frame, delay="0")[0].iloc[0, 4:].to_dict() == pytest.approx(expected)
    assert list(read(frame, delay="0", columns="[t2m,pressure]")[0])[4:] == ["temp_air", "pressure"]
    with pytest.raises(HeliocastError, match="no numeric variable 'snow'"):
        read(frame, delay="0", columns="snow")
    result, findings = read(frame, delay="0", columns="snow", window=RunWindow(live=True))
    assert "snow" not in result
    assert "no numeric variable 'snow'" in findings.warnings[0]


def test_availability_is_never_guessed(read, runs):
    series = runs.drop(columns="issue_time").drop_duplicates("time")
    with pytest.raises(HeliocastError, match=r"data\.nwp_delay=7h"):
        read(runs, lead="24h")
    with pytest.raises(HeliocastError, match=r"data\.nwp_lead=24h"):
        read(series, delay="7h")
    with pytest.raises(HeliocastError, match="available before"):
        read(runs.assign(available_time=runs["issue_time"] - HOUR))
    result, _ = read(series, lead="30h")
    assert (result["end"] - result["available_time"] == 30 * HOUR).all()


def test_a_stated_available_time_wins_and_the_delay_fills_its_gaps(read, runs):
    frame = runs.assign(available_time=(runs["issue_time"] + 4 * HOUR).mask(runs.index >= 252))
    result, _ = read(frame, delay="7h")
    delays = (result["available_time"] - result["issue_time"]) / HOUR
    assert delays.tolist() == [4] * 252 + [7] * 36
    result, findings = read(frame)
    assert len(result) == 252
    assert "Left out 36" in findings.warnings[0]


def test_repeated_rows(read, runs):
    frame = runs.assign(available_time=runs["issue_time"])
    corrected = frame.assign(available_time=runs["issue_time"] + DAY, ghi=runs["ghi"] / 2)
    assert_runs(read(pd.concat([corrected, frame, frame]))[0], runs)
    with pytest.raises(HeliocastError, match="ensemble members"):
        read(pd.concat([frame, frame.assign(ghi=runs["ghi"] / 2)]))


def test_a_stray_time_is_left_out(read, runs):
    stray = runs.iloc[:1].assign(time=pd.Timestamp("1970-01-01T00:00Z"))
    result, findings = read(pd.concat([stray, runs]), delay="0")
    assert_runs(result, runs)
    assert "1970" in findings.warnings[0]


def test_runs_of_one_row_are_averaged_as_a_series(read, runs):
    series = runs.drop_duplicates("time").assign(issue_time=lambda rows: rows["time"] - DAY)
    result, _ = read(series, "2h", delay="1h")
    np.testing.assert_allclose(result["ghi"], series["ghi"].to_numpy().reshape(-1, 2).mean(axis=1))
    assert (result["end"] - result["available_time"] == 23 * HOUR).all()


def test_a_reply_has_one_offset_across_a_clock_change(read, tmp_path):
    def in_summer_time(content):
        times = pd.to_datetime(content["hourly"]["time"]) + 2 * HOUR
        hourly = content["hourly"] | {"time": list(times.strftime("%Y-%m-%dT%H:%M"))}
        return content | {"hourly": hourly, "utc_offset_seconds": 7200, "timezone": "Europe/Berlin"}

    hourly = saved_reply(tmp_path / "a.json", change=in_summer_time)
    result, _ = read(tmp_path / "a.json", lead="1d", timezone="Europe/Berlin")
    assert result["end"].tolist() == list(pd.date_range(FIRST + HOUR, periods=71, freq="h"))
    assert result["ghi"].tolist() == hourly["shortwave_radiation"][1:]


def test_a_reply_is_available_from_when_it_was_saved_if_it_was_a_forecast_then(read, tmp_path):
    saved_reply(path := tmp_path / "a.json")
    with pytest.raises(HeliocastError, match="no issue times"):
        read(path, delay="6h")
    os.utime(path, ((FIRST + 13 * HOUR).timestamp(),) * 2)
    assert set(read(path)[0]["available_time"]) == {FIRST + 13 * HOUR}


@pytest.mark.parametrize(
    ("name", "keys"), [("a.json", {"issue_time": "2023-03-25T00:00Z"}), ("2023-03-25T00.json", {})]
)
def test_a_single_run_gets_its_time_from_the_key_or_its_name(read, tmp_path, name, keys):
    saved_reply(tmp_path / name)
    result, _ = read(tmp_path, delay="8h", **keys)
    assert set(result["available_time"]) == {FIRST + 8 * HOUR}


def test_previous_runs_are_in_hand_only_after_their_delay(read, tmp_path):
    names = (
        "shortwave_radiation,shortwave_radiation_previous_day1,shortwave_radiation_previous_day2"
    )
    saved_reply(path := tmp_path / "a.json", names)
    with pytest.raises(HeliocastError, match=r"data\.nwp_delay=6h"):
        read(path)
    for keys in ({"delay": "6h"}, {"lead": "48h"}):
        result, findings = read(path, **keys)
        assert set((result["end"] - result["available_time"]) / HOUR) == {18, 42}
        assert bool(findings.warnings) == ("lead" in keys)
    result, _ = read(path, delay="6h", ghi="shortwave_radiation_previous_day2")
    assert set(result["end"] - result["issue_time"]) == {2 * DAY}


def test_a_stitched_reply_is_named_as_a_leak(read, tmp_path):
    saved_reply(tmp_path / "a.json", days=20)
    assert "stitched" in read(tmp_path / "a.json", lead="24h")[1].warnings[0]


def test_several_places_and_models_in_a_reply(read, tmp_path):
    def among_others(content):
        hourly = content["hourly"]
        ghi, temperature = hourly.pop("shortwave_radiation"), hourly.pop("temperature_2m")
        hourly |= {"shortwave_radiation_gfs": [0] * 72, "temperature_2m_gfs": [0] * 72}
        hourly |= {"shortwave_radiation_icon_d2": ghi, "temperature_2m_icon_d2": temperature}
        far = {name: values if name == "time" else [1] * 72 for name, values in hourly.items()}
        return [content | {"latitude": 52.5, "hourly": far}, content]

    hourly = saved_reply(path := tmp_path / "a.json", change=among_others)
    with pytest.raises(HeliocastError, match=r"Choose one with data\.nwp_ghi"):
        read(path, lead="1d")
    result, _ = read(path, lead="1d", ghi="radiation_icon")
    assert result["ghi"].tolist() == hourly["shortwave_radiation_icon_d2"][1:]
    assert set(result["temp_air"]) == {12.5}


def test_forecasts_for_another_place_are_named(read, tmp_path):
    saved_reply(tmp_path / "a.json", latitude=50.1)
    assert "222 km" in read(tmp_path / "a.json", lead="1d")[1].warnings[0]


@pytest.mark.parametrize(
    ("name", "step", "rows"),
    [("hourly", "1h", 72), ("15min", "15min", 288), ("previous-runs", "1h", 48)],
)
def test_real_replies(read, shared, name, step, rows):
    path = shared / "nwp-replies" / f"open-meteo-{name}.json"
    content = json.loads(path.read_text())
    site = Site(name, content["latitude"], content["longitude"], content["elevation"], "UTC")
    result, findings = read(path, step, site=site, lead="24h")
    block = content.get("hourly") or content["minutely_15"]
    ghi = next(values for key, values in block.items() if key.startswith("shortwave"))
    assert len(result) >= rows
    assert result["ghi"].sum() == pytest.approx(sum(ghi))
    assert "temp_air" in result
    assert not findings.warnings + findings.wrong_settings


@pytest.fixture
def folder(runs, tmp_path):
    for issued, run in runs.groupby("issue_time"):
        path = archive.run_path(tmp_path, issued, "run")
        archive.write_run(path, run[["time", "ghi"]], issued, issued + 7 * HOUR)
    return tmp_path


@pytest.mark.parametrize("step", ["1h", "20min", "24h"])
def test_live_gives_the_rows_of_the_whole_that_are_in_its_window(read, folder, step):
    whole, _ = read(folder, step, "2023-01-01T00:00+01:00")
    until = pd.Timestamp("2023-04-03T07:00Z")
    for issued in (until + HOUR, until - 30 * DAY):  # not opened, or they would be reported
        archive.run_path(folder, issued, "run").write_text("damaged")
    live, findings = read(
        folder, step, "2023-04-02T00:00+02:00", RunWindow(True, until - DAY, until)
    )
    expected = whole[(whole["available_time"] <= until) & (whole["end"] >= until - DAY)]
    pd.testing.assert_frame_equal(live, expected.reset_index(drop=True), rtol=1e-9)
    assert not findings.warnings


def test_live_a_damaged_file_costs_only_itself(read, folder, runs):
    last = sorted(folder.iterdir())[-1]
    last.write_text(last.read_text().replace("\n", "#7?\n").replace("ghi#7?", "ghi"))
    with pytest.raises(HeliocastError, match=last.name):
        read(folder)
    result, findings = read(folder, window=RunWindow(live=True))
    assert_runs(result, runs.iloc[:-36])
    assert last.name in findings.warnings[0]


@pytest.mark.parametrize(
    ("until", "rows", "warning"),
    [("04-06T01:00", 1, "stale"), ("06-01T00:00", 0, "no recent"), ("03-01T00:00", 0, "no recent")],
)
def test_live_a_stale_archive_is_a_warning(read, folder, until, rows, warning):
    until = pd.Timestamp(f"2023-{until}Z")
    result, findings = read(folder, window=RunWindow(True, until - HOUR, until))
    assert len(result) == rows
    assert warning in findings.warnings[0]


def test_an_empty_archive_is_a_warning_only_live(read, tmp_path):
    result, findings = read(tmp_path, window=RunWindow(live=True))
    assert result.dtypes.astype(str).tolist() == ["datetime64[us, UTC]"] * 3 + ["float64"]
    assert "no recent weather forecast" in findings.warnings[0]
    with pytest.raises(HeliocastError, match=r"data\.nwp=.* holds no data file"):
        read(tmp_path)
    with pytest.raises(HeliocastError, match="does not exist"):
        read(tmp_path / "misspelt", window=RunWindow(live=True))


@pytest.mark.parametrize(("seconds", "hours"), [(19800, 5), (20700, 5), (-12600, -3)])
def test_a_reply_in_a_zone_off_the_hour_has_only_its_whole_hours(read, tmp_path, seconds, hours):
    def in_that_zone(content):
        times = pd.to_datetime(content["hourly"]["time"]) + hours * HOUR
        hourly = content["hourly"] | {"time": list(times.strftime("%Y-%m-%dT%H:%M"))}
        return content | {"hourly": hourly, "utc_offset_seconds": seconds}

    hourly = saved_reply(tmp_path / "a.json", change=in_that_zone)
    result, _ = read(tmp_path / "a.json", lead="1d")
    assert result["end"].tolist() == list(pd.date_range(FIRST + HOUR, periods=71, freq="h"))
    assert result["ghi"].tolist() == hourly["shortwave_radiation"][1:]
