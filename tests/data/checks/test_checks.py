from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from loading import assert_series, by_end, load, load_live
from pvanalytics.quality.irradiance import check_ghi_limits_qcrad
from synthetic import MUNICH, weather

from heliocast.core.errors import HeliocastError
from heliocast.core.sun import Site, sun_table
from heliocast.data.daylight import daylight
from heliocast.data.site_data import FLAG_MEMORY

YEAR = weather(start="2023-01-01", days=365)
MONTH = weather(days=30, step="15min")
GOLDEN = Site("golden", 39.7, -105.2, 1800.0, "Etc/GMT+7")
SITES = [
    GOLDEN,
    Site("svalbard", 78.2, 15.6, 10.0, "Europe/Oslo"),
    Site("pole", -89.98, -24.8, 2800.0, "UTC"),
    Site("nauru", -0.5, 166.9, 5.0, "Pacific/Nauru"),
]


def wall(frame, zone):
    return frame.assign(time=frame["time"].dt.tz_convert(zone).dt.tz_localize(None))


def clear_sky(site, frame):
    ends = pd.DatetimeIndex(frame["time"])
    return sun_table(site, ends.insert(0, ends[0] - (ends[1] - ends[0])))


@pytest.mark.parametrize(
    "logger, declared, way",
    [("Europe/Berlin", "Etc/GMT-1", "ahead"), ("Etc/GMT-1", "Europe/Berlin", "behind")],
)
def test_summer_time_mistake_warns_with_dates_and_size(logger, declared, way):
    (warning,) = [w for w in load(wall(YEAR, logger), timezone=declared).warnings if "clock" in w]
    assert f"1 h (60 minutes) {way} from 2023-03-26 to 2023-10-28." in warning


@pytest.mark.parametrize(
    "frame, keys, mend",
    [
        (MONTH, {"longitude": -11.6}, "data.longitude=11.6"),
        (
            wall(weather(GOLDEN, days=4), "Etc/GMT+7"),
            {"site": GOLDEN, "timezone": "UTC"},
            "timezone=UTC-07:00",
        ),
        (wall(MONTH, "Etc/GMT-1"), {"timezone": "UTC"}, r"data.timezone=UTC\+01:00"),
        (wall(YEAR, "Europe/Berlin"), {"timezone": "UTC"}, "with summer time"),
        (YEAR, {"label": "start"}, "data.label=end"),
        (YEAR, {"latitude": -48.1}, "data.latitude=48.1"),
        (weather(replace(MUNICH, latitude=15), days=365), {"latitude": -15}, "data.latitude=15"),
        (MONTH.assign(ghi=MONTH["ghi"] / 4), {}, "data.unit=Wh/m2"),
        (YEAR.assign(ghi=YEAR["ghi"] * 3.6), {}, "data.unit=kJ/m2"),
        (YEAR.assign(ghi=YEAR["ghi"] * 0.36), {}, "data.unit=J/cm2"),
        (YEAR.assign(ghi=YEAR["ghi"] * 0.0036), {}, "data.unit=MJ/m2"),
        (YEAR, {"unit": "MJ/m2"}, "data.unit=W/m2"),
    ],
)
def test_plainly_wrong_settings_are_refused_with_the_mend(frame, keys, mend):
    with pytest.raises(HeliocastError, match=mend):
        load(frame, **keys)


def test_half_an_hour_off_only_warns():
    assert "data.label=end" in load(YEAR, label="middle").warnings[0]


@pytest.mark.parametrize("site", SITES, ids=lambda site: site.name)
@pytest.mark.parametrize("index", ["weather", "noise", 1.0, 0.5])
def test_clean_data_raises_no_alarm(site, index):
    frame = weather(site, "2023-01-01", days=365, memory=0 if index == "noise" else 0.9)
    if not isinstance(index, str):
        frame["ghi"] = (index * clear_sky(site, frame)["clear_sky"]).round()
    for part in (frame, frame[:500], frame[4000:4500]):
        measurements = load(part, site)
        assert (measurements.warnings, set(measurements.table["flag"])) == ([], {""})


@pytest.mark.parametrize("night_offset", [-9, 1])
def test_snow_fog_and_night_offsets_raise_no_alarm(night_offset):
    dimming = np.select([YEAR.index < 240, YEAR.index < 1000], [0.02, 0.15], 1)
    frame = YEAR.assign(ghi=(YEAR["ghi"] * dimming).round().mask(YEAR["ghi"] == 0, night_offset))
    measurements = load(frame)
    assert_series(measurements, frame)
    assert (measurements.warnings, set(measurements.table["flag"])) == ([], {""})


@pytest.mark.parametrize("value", [105.0, 0.0])
def test_stuck_reading_is_no_target_and_soon_no_input(value):
    stuck = (MONTH.index >= 1000) & (MONTH.index < 1400)
    measurements = load(MONTH.assign(ghi=MONTH["ghi"].mask(stuck, value)))
    table = measurements.table
    assert (table["flag"] == "stuck").tolist() == stuck.tolist()
    assert table["observed"].isna().tolist() == stuck.tolist()
    assert table["value"][1000] == value
    assert table["value"][1200:1400].isna().mean() > 0.9
    assert "from 2023-04-11 to 2023-04-15" in measurements.warnings[0]


def test_stuck_days():
    days = (
        load(YEAR, step="1d")
        .table[["start", "value"]]
        .rename(columns={"value": "ghi"})
        .dropna()
        .reset_index(drop=True)
    )
    days.loc[150:156, "ghi"] = 200
    assert load(days).table.query("flag == 'stuck'").index.tolist() == list(range(150, 157))


def test_upper_limit_agrees_with_pvanalytics():
    frame = weather(days=2, step="1min")
    frame.loc[::50, "ghi"] = np.random.default_rng(0).uniform(0, 2500, len(frame[::50]))
    zenith = clear_sky(MUNICH, frame)["zenith"]
    possible = check_ghi_limits_qcrad(frame["ghi"], zenith, 1412)
    assert (load(frame).finer.table["flag"] == "impossible").tolist() == (~possible).tolist()


@pytest.mark.parametrize("site", SITES, ids=lambda site: site.name)
def test_quick_sun_agrees_with_pvlib(site):
    edges = pd.date_range("2023-01-01", periods=3000, freq="3h", tz="UTC")
    slow = sun_table(site, edges)["extraterrestrial"]
    np.testing.assert_allclose(daylight(site, edges).extraterrestrial, slow, atol=15, rtol=0.04)


def faulty():
    frame = weather(days=12, step="5min").assign(temp=lambda rows: rows.index % 7.0)
    frame.loc[400:1500, "ghi"] = 333
    frame.loc[1800:2700, "ghi"] = 0
    frame.loc[::97, "ghi"] = 3000
    return frame.drop(np.random.default_rng(0).choice(len(frame), 200))


@given(st.integers(600, 3300), st.sampled_from(["5min", "1h", "1d"]))
def test_inputs_depend_on_neither_the_future_nor_the_distant_past(row, step):
    frame, keys = faulty(), {"step": step, "past": "temp"}
    whole = load(frame, **keys)
    ends = whole.table["end"]
    now = ends[ends <= frame["time"].iloc[min(row, len(frame) - 1)]].iloc[-1]
    later = frame["time"] > now
    for changed in (frame[~later], frame.assign(ghi=frame["ghi"].mask(later, frame["ghi"] / 2))):
        other = load(changed, **keys)
        pd.testing.assert_series_equal(by_end(other)[:now].dropna(), by_end(whole)[:now].dropna())
        rows = len(by_end(other)[:now])
        pd.testing.assert_frame_equal(other.past[:rows], whole.past[:rows])
    recent = load_live(whole, frame[frame["time"] > now - FLAG_MEMORY], until=now)
    np.testing.assert_equal(by_end(recent).get(now, np.nan), by_end(whole)[now])
