"""A failing sensor or meter is flagged, from the past alone, and a sound one is not."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from failing import failed, meter, on_plane
from hypothesis import given
from hypothesis import strategies as st
from loading import by_end, load, load_live, write
from synthetic import MUNICH, weather

import heliocast
from heliocast.core.errors import HeliocastError
from heliocast.core.sun import Site, sun_table
from heliocast.data.reader import Reader
from heliocast.data.site_data import FLAG_MEMORY, HINDSIGHT
from heliocast.data.sources import make_source, resolve_sources

DAY = pd.Timedelta(days=1)
POWER = {"power": "power", "unit": "kW"}
FIRST, LAST = pd.Timestamp("2023-06-01T09:00Z"), pd.Timestamp("2023-06-05T14:00Z")


def sunny(start="2023-04-01", days=90, step="1h"):
    """Weather in which every other day is cloudless."""
    frame = weather(start=start, days=days, step=step)
    edges = pd.date_range(start, periods=len(frame) + 1, freq=step, tz="UTC")
    clear = sun_table(MUNICH, edges)["clear_sky"].round(1)
    return frame.assign(ghi=frame["ghi"].where(frame["time"].dt.day_of_year % 2 == 0, clear))


GHI = sunny()
SERIES = {"ghi": (GHI, {}), "power": (meter(GHI), POWER)}
YEAR = sunny("2023-01-01", 365)
CASES = [
    *[("ghi", "dead", "dead"), ("ghi", 1e-3, "scale"), ("ghi", 0.1, "scale")],
    *[("power", "dead", "outage"), ("power", 1e-3, "outage"), ("power", 0.02, "outage")],
    ("ghi", "tilted", "tilt"),
    *[
        (target, fault, kind)
        for target in SERIES
        for fault, kind in {
            **dict.fromkeys([1e3, 3.6, 2, 0.5, 0.25], "scale"),
            **dict.fromkeys(["late", "early"], "clock"),
            **{"stuck": "stuck", "noisy": "noisy", "line": "interpolated"},
        }.items()
    ],
]


def is_plants_state(target, fault):
    """Whether the values are what a plant could really give, and so stay inputs."""
    return target == "power" and fault in ("dead", 1e-3, 0.02, 0.1, 0.25, 0.5, 2, 3.6)


@pytest.mark.parametrize("target, fault, kind", CASES)
def test_a_fault_is_named_and_only_its_span_is_flagged(target, fault, kind):
    frame, keys = SERIES[target]
    measurements = load(failed(frame, fault, FIRST, LAST), **keys)
    flag, value = by_end(measurements, "flag"), by_end(measurements)
    assert (flag[FIRST + DAY : LAST - DAY] != "").all()
    days = 3 if (target, fault) == ("power", "late") else 2  # an hourly meter needs two whole days
    withheld = value[FIRST + days * DAY : LAST - DAY].isna()
    assert not withheld.any() if is_plants_state(target, fault) else withheld.all()
    assert (flag[: FIRST - 2 * DAY] == "").all() and (flag[LAST + 3 * DAY :] == "").all()
    named = next(each for each in measurements.faults if each.kind == kind)
    assert named.sentence in measurements.warnings and "2023-06-0" in named.sentence
    assert abs(named.first - FIRST) < 2 * DAY


@pytest.mark.parametrize("target, fault, _", [c for c in CASES if c[1] not in (1e-3, 0.25, 3.6)])
def test_live_inputs_are_the_backtests_and_know_no_future(target, fault, _):
    frame, keys = SERIES[target]
    frame = failed(frame, fault, FIRST, LAST)
    whole = load(frame, **keys)
    for now in (FIRST + 0.25 * DAY, FIRST + 1.5 * DAY, LAST + 0.75 * DAY):
        time, expected = frame["time"], by_end(whole)[now - DAY : now]
        live = load_live(whole, frame[time.between(now - DAY - FLAG_MEMORY, now)])
        pd.testing.assert_series_equal(by_end(live)[now - DAY :], expected)
    cut = load(frame[time <= FIRST + 1.5 * DAY], **keys).table
    pd.testing.assert_series_equal(cut["value"], whole.table["value"][: len(cut)])
    settled = cut["end"] <= FIRST + 1.5 * DAY - HINDSIGHT
    assert cut["observed"][settled].equals(whole.table["observed"][: settled.sum()])


@pytest.mark.parametrize("step", ["1min", "1h", "1d"])
def test_inputs_know_no_future_at_any_step(step):
    frame = failed(sunny("2023-05-28", 8, "1min"), "dead", FIRST)
    whole = load(frame, step=step)
    assert by_end(whole.finer or whole)[FIRST + DAY :].isna().all()
    for minutes in (95, 104, 113, 1500):
        cut = by_end(load(frame[frame["time"] <= FIRST + minutes * DAY / 1440], step=step))
        pd.testing.assert_series_equal(cut, by_end(whole)[: len(cut)])


@pytest.mark.parametrize("target", SERIES)
@pytest.mark.parametrize("fault", ["dead", 1e-3, 0.1, 0.25, 1e3, "early"])
def test_a_fault_of_months_stays_flagged_also_in_a_short_live_file(target, fault):
    frame = YEAR[2000:6000] if target == "ghi" else meter(YEAR[2000:6000])
    keys, broken = SERIES[target][1], failed(frame, fault, FIRST)
    whole = load(broken, **keys)
    assert by_end(whole, "observed")[FIRST + 8 * DAY :].isna().all()
    live = load_live(load(frame[frame["time"] < FIRST], **keys), broken[-240:])
    assert live.faults and by_end(live, "observed")[-24:].isna().all()
    for inputs in (by_end(whole)[FIRST + 8 * DAY :], by_end(live)[-24:]):
        assert inputs.notna().all() if is_plants_state(target, fault) else inputs.isna().all()


def test_a_model_without_a_record_still_notices_a_wrong_unit():
    trained = replace(load(GHI), peaks=())
    assert load_live(trained, failed(GHI, 0.05, FIRST)[-96:]).faults[0].kind == "scale"


@pytest.mark.parametrize("target, factor", [("power", 2), ("power", 0.5), ("ghi", 0.5)])
def test_a_lasting_moderate_change_becomes_usual(target, factor):
    frame = YEAR[2000:6000] if target == "ghi" else meter(YEAR[2000:6000])
    (fault,) = load(failed(frame, factor, FIRST), **SERIES[target][1]).faults
    assert fault.kind == "scale" and FIRST + 7 * DAY < fault.last < FIRST + 32 * DAY


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize(
    "plant",
    [
        {"tilt": 60, "azimuth": 270},
        {"tilt": 45, "azimuth": 90},
        {"shaded_until": 170},
        {"tilt": None},
        {"limit": 1.5},
    ],
    ids=["west", "east", "shade", "tracker", "clipped"],
)
def test_no_plant_is_taken_for_a_wrong_clock_but_a_wrong_zone_is_found(plant, step):
    frame = meter(YEAR if step == "1h" else sunny(step=step), **plant)
    measurements = load(frame, **POWER)
    assert (measurements.warnings, set(measurements.table["flag"])) == ([], {""})
    local = frame.assign(time=frame["time"].dt.tz_convert("Etc/GMT-2").dt.tz_localize(None))
    with pytest.raises(HeliocastError, match=r"data.timezone=UTC\+02:00"):
        load(local, timezone="UTC", **POWER)


@pytest.mark.parametrize("size", [1e-3, 1e5])
def test_a_plants_size_changes_no_flag(size):
    frame = failed(meter(GHI), "dead", FIRST, LAST)
    flags = [load(frame.assign(power=frame["power"] * k), **POWER).table["flag"] for k in (1, size)]
    assert flags[0].equals(flags[1])


def test_a_counters_jump_is_impossible_and_sets_no_peak():
    frame = meter(GHI)
    frame.loc[frame["time"] == FIRST, "power"] = 40
    measurements = load(frame, **POWER)
    assert by_end(measurements, "flag").loc[lambda flag: flag != ""].to_dict() == {
        FIRST: "impossible"
    }
    assert max(peak for _, peak in measurements.peaks) < 5


def test_a_spike_is_no_new_unit_but_days_of_them_are():
    spiked = load(GHI.assign(ghi=GHI["ghi"].mask(GHI.index == 1000, 1e6)))
    assert spiked.table["flag"].value_counts().to_dict() == {"": len(GHI) - 1, "impossible": 1}
    days = load(GHI, step="1d").table.dropna()[["start", "value"]].rename(columns={"value": "ghi"})
    days["ghi"] *= np.where(days["start"].between(FIRST, LAST), 1e3, 1)
    assert [fault.kind for fault in load(days).faults] == ["scale"]


def test_the_even_overcast_of_a_typical_year_is_no_change_of_scale():
    assert not load(Path(pvlib.__file__).with_name("data") / "703165TY.csv", site=None).faults


def test_a_plant_that_starts_under_snow_is_read_once_it_is_free():
    frame = failed(meter(YEAR[:3000]), 0.01, YEAR["time"][0], pd.Timestamp("2023-01-20T00:00Z"))
    assert (by_end(load(frame, **POWER), "flag")["2023-02-05":] == "").all()


def test_a_plant_in_the_polar_night_raises_no_alarm():
    site = Site("tromso", 69.7, 18.9, 10.0, "Europe/Oslo")
    frame = meter(weather(site, "2023-07-01", days=365), site=site)
    assert load(frame, site, **POWER).warnings == []


def test_a_meter_that_does_not_fit_its_rating_is_doubted():
    frame = meter(GHI)
    warnings = load(frame.assign(power=frame["power"] * 1000), **POWER, **{"pv.kwp": 4}).warnings
    assert "does not fit pv.kwp=4" in warnings[0]


@pytest.mark.parametrize("start, tilt", [("2023-10-01", 25), ("2023-01-02", 40)])
def test_a_sensor_that_was_always_tilted_is_named_so(start, tilt):
    frame = sunny(start, 8)
    warnings = load(frame.assign(ghi=on_plane(frame, tilt))).warnings
    assert "seems tilted" in warnings[0] and "latitude" not in " ".join(warnings)


@pytest.mark.parametrize("hours", [range(1, 8), range(17, 23)], ids=["dawn", "dusk"])
def test_an_offset_on_one_side_of_the_night_is_no_clock_error(hours):
    frame = weather(start="2023-01-01", days=365)
    resting = frame["time"].dt.hour.isin(hours) & (frame["ghi"] < 12)
    assert load(frame.assign(ghi=frame["ghi"].mask(resting, 12))).warnings == []


def test_two_hours_show_within_days_and_the_advice_fits_the_season():
    frame = weather(start="2023-07-01", days=3, step="10min")
    naive = frame.assign(time=frame["time"].dt.tz_localize(None))
    with pytest.raises(HeliocastError, match=r"Try data.timezone=UTC\.$"):
        load(naive, timezone="Europe/Berlin")


def test_local_times_marked_as_utc_are_told_the_key():
    frame = GHI[:96].assign(time=GHI["time"] + pd.Timedelta("2h"))
    with pytest.raises(HeliocastError, match=r"data.ignore_offset=true .*UTC\+02:00"):
        load(frame)


def test_near_greenwich_the_zone_is_blamed_before_the_longitude():
    site = Site("basel", 47.5, 7.6, 260.0, "Europe/Zurich")
    frame = weather(site, days=20, step="15min")
    local = frame.assign(time=frame["time"].dt.tz_convert("Etc/GMT+1").dt.tz_localize(None))
    with pytest.raises(HeliocastError, match=r"Try data.timezone=UTC-01:00"):
        load(local, site, timezone="UTC")


def test_a_longitude_from_the_files_header_is_not_blamed(tmp_path):
    frame = weather(days=20, step="15min")
    late = frame.assign(time=(frame["time"] + pd.Timedelta("90min")).dt.tz_localize(None))
    header = "# Latitude: 48.1\n# Longitude: 11.6\n"
    path = write(tmp_path, header + late.to_csv(index=False))
    for site, advised in [(MUNICH, True), (None, False)]:
        with pytest.raises(HeliocastError, match=r"data.timezone=") as refusal:
            load(path, site, timezone="UTC")
        assert ("data.longitude=" in str(refusal.value)) == advised


def test_a_live_forecast_warns_of_a_failed_sensor_and_falls_back(caplog):
    forecaster = heliocast.load(Path(__file__).parents[2] / "saved" / "ar")
    frame = sunny("2023-05-20", 15)[:-13]
    assert not forecaster.forecast(frame)["fallback"].any()
    for fault, cause in [("dead", "seems dead"), (1e-3, "The unit"), ("early", "The clock")]:
        caplog.clear()
        assert forecaster.forecast(failed(frame, fault, FIRST))["fallback"].all()
        assert cause in caplog.text


def test_hour_sums_at_every_third_hour_are_no_clock_error():
    frame = GHI[1442:1730:3]
    sums = frame.assign(ghi=frame["ghi"] * 3600)
    (warning,) = load(sums, unit="J/m2").warnings
    assert "of the clear sky" in warning and "data.scale=3" in warning


@pytest.mark.filterwarnings("error::RuntimeWarning")
@given(
    st.sampled_from(["2min", "8min", "45min", "2h", "6h", "1D"]),
    st.sampled_from([-90, -70, 0, 48]),
    st.integers(3, 400),
    st.lists(st.sampled_from([0, 1e-9, -3, 5, 700, 1e30, np.nan]), min_size=1, max_size=9),
    st.sampled_from([{"ghi": "x"}, {"power": "x", "unit": "kW"}]),
)
def test_any_series_is_judged_and_no_input_is_lost_without_a_flag(step, north, rows, cycle, keys):
    time = pd.date_range("2023-03-10", periods=rows, freq=step, tz="UTC")
    values = np.resize([1, *cycle], rows)
    frame = pd.DataFrame({"time": time, "x": values, "temp": values})
    source = make_source(keys | {"latitude": north, "longitude": 179, "past": "temp"})
    measurements = Reader(source, frame=frame).examine()[0]
    table = (measurements.finer or measurements).table
    assert table["observed"].isna().equals(table["flag"] != "")
    assert not (table["value"].isna() & (table["flag"] == "")).any()


def with_weather():
    hour = np.arange(len(GHI))
    rain = np.where(hour == 1500, 60, 0.1 * (hour % 50 == 0))
    beam = np.where(hour == 1500, 655.35, GHI["ghi"])
    return GHI.assign(temp=(12 + 5 * np.sin(hour / 3.8)).round(1), rain=rain, beam=beam)


@pytest.mark.parametrize("code, rows", [(6553.5, 3), (6553.5, 2000), (-327.68, 3), (850, 200)])
def test_a_weather_value_that_no_sensor_measured_is_a_gap(code, rows):
    frame = with_weather()
    trained = load(frame, past=["temp", "rain", "beam"])
    assert not trained.warnings
    frame.loc[len(frame) - 2 :, "temp"] = code
    live = load_live(trained, frame[-rows:])
    assert live.past["temp"].isna().tolist() == [False] * (rows - 2) + [True] * 2
    (fault,) = live.faults
    assert fault.kind == "bad_input" and "temp holds 2 values" in fault.sentence


@pytest.mark.parametrize("table", ["sonderborg", "gefcom", "plants"])
def test_real_sites_are_accepted_with_few_flags(shared, table):
    for source in resolve_sources({"sites": shared / "data" / table / "sites.csv"}):
        measurements = Reader(replace(source, nwp=None)).read()
        assert measurements.table["flag"].isin(["", "missing"]).mean() > 0.97
        assert "clock" not in " ".join(measurements.warnings)
