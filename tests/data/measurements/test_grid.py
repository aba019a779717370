import numpy as np
import pandas as pd
import pytest
from loading import assert_series, by_end, load, write
from synthetic import weather

from heliocast.core.errors import HeliocastError
from heliocast.core.sun import Site

TRUTH = weather(days=6, step="10min")
ADELAIDE = Site("adelaide", -34.9, 138.6, 50.0, "Australia/Adelaide")
MINUTE = pd.Timedelta(minutes=1)


def test_overlapping_exports_in_reverse_order_with_a_conflict(tmp_path):
    later = TRUTH[300:].copy()
    later.loc[360, "ghi"] += 50
    text = later.to_csv(index=False) + TRUTH[:400].to_csv(index=False)
    measurements = load(write(tmp_path, text))
    assert measurements.repairs == {
        "rows out of order sorted": 1,
        "duplicate rows dropped": 99,
        "conflicting duplicates dropped": 1,
    }
    assert measurements.table.query("flag != ''")["flag"].to_dict() == {360: "conflict"}
    np.testing.assert_array_equal(
        measurements.table["observed"], TRUTH["ghi"].mask(TRUTH.index == 360)
    )


def test_two_sites_in_one_table_are_refused():
    with pytest.raises(HeliocastError, match="several sites"):
        load(pd.concat([TRUTH, weather(days=6, step="10min", seed=1)]))


@pytest.mark.parametrize(
    "seconds",
    [
        np.linspace(0, 200, len(TRUTH)),
        np.random.default_rng(0).uniform(-60, 60, len(TRUTH)),
        -120 + 0 * TRUTH.index,
    ],
)
def test_timestamps_off_the_grid_are_snapped_and_counted(seconds):
    seconds = np.round(seconds)
    measurements = load(TRUTH.assign(time=TRUTH["time"] + pd.to_timedelta(seconds, "s")))
    assert_series(measurements, TRUTH)
    assert list(measurements.repairs.values()) == [np.count_nonzero(seconds)]


@pytest.mark.parametrize("stray", ["1970-01-01", "2099-06-01 12:03", "2023-12-04"])
def test_stray_timestamp_is_reported_and_builds_no_grid(stray):
    row = pd.DataFrame({"time": [pd.Timestamp(stray, tz="UTC")], "ghi": 5.0})
    measurements = load(pd.concat([TRUTH[:99], row, TRUTH[99:]]))
    assert_series(measurements, TRUTH)
    assert stray[:10] in measurements.warnings[0]


def test_gaps_keep_their_rows_and_empty_ends_are_trimmed():
    holes = (TRUTH.index < 5) | (TRUTH.index > 800) | ((TRUTH.index > 200) & (TRUTH.index < 640))
    expected = TRUTH.assign(ghi=TRUTH["ghi"].mask(holes))
    for data in (expected, TRUTH[~holes]):
        measurements = load(data)
        assert_series(measurements, expected[5:801])
        assert measurements.warnings == ["There is no data from 2023-04-02 to 2023-04-05."]


def test_minutes_are_averaged_to_a_quarter_hour_by_default():
    minutes = weather(days=2, step="1min")
    measurements = load(minutes)
    means = minutes.resample("15min", on="time", closed="right", label="right").mean()
    assert_series(measurements, means.reset_index())
    assert_series(measurements.finer, minutes)


def test_a_mean_needs_four_fifths_of_its_daylight():
    minutes = weather(days=1, step="1min")
    ghi = by_end(load(minutes.drop([600, 601, 602, 615, 616, 617, 618])))
    assert ghi["2023-04-01 10:15Z"] == pytest.approx(minutes["ghi"][603:615].mean())
    assert np.isnan(ghi["2023-04-01 10:30Z"])


def test_local_days_with_absent_nights_across_a_clock_change():
    truth = weather(ADELAIDE, "2023-03-29 13:30", days=8, step="30min")
    days = (truth["time"] - MINUTE).dt.tz_convert(ADELAIDE.local_timezone).dt.date
    expected = truth["ghi"].groupby(days).sum() / [48, 48, 48, 50, 48, 48, 48, 48]
    table = load(truth[truth["ghi"] > 0], ADELAIDE, step="1d").table
    np.testing.assert_allclose(table["value"], expected, rtol=2e-3)
    assert (table["start"].dt.tz_convert(ADELAIDE.local_timezone).dt.hour == 0).all()


def test_hours_at_a_half_hour_offset_keep_their_phase():
    truth = weather(ADELAIDE, "2023-01-01 00:30", days=3)
    assert_series(load(truth, ADELAIDE), truth)


@pytest.mark.parametrize(
    "form, keys",
    [
        ("%Y-%m-%d", {}),
        ("%Y-%m-%d", {"timezone": "UTC"}),
        ("%Y-%m-%d 12:00", {"timezone": "Europe/Berlin"}),
        ("%Y-%m-%dT00:00Z", {}),
        ("%Y-%m-%d %H:%M%z", {}),
    ],
)
def test_daily_totals_are_local_days(form, keys):
    days = pd.date_range("2023-03-24", periods=6, tz="Europe/Berlin")
    frame = pd.DataFrame({"date": days.strftime(form), "ghi": np.arange(10.0, 16)})
    table = load(frame, unit="MJ/m2", **keys).table
    assert table["start"].tolist() == days.tolist()
    np.testing.assert_allclose(table["value"], frame["ghi"] * 1e6 / 86_400)


def test_a_step_that_changes_needs_a_common_one():
    hours = TRUTH.resample("1h", on="time", closed="right", label="right").mean().reset_index()
    mixed = pd.concat([TRUTH[:432], hours[72:]])
    with pytest.raises(HeliocastError, match=r"on 2023-04-04\. Give data\.step=1h"):
        load(mixed)
    assert_series(load(mixed, step="1h"), hours)
    assert_series(load(pd.concat([hours[:72], TRUTH[432:]])), hours)


def test_step_must_be_a_multiple_of_the_files():
    with pytest.raises(HeliocastError, match="not a multiple"):
        load(TRUTH, step="15min")


def test_past_columns_are_averaged_and_categories_become_shares():
    sky = pd.Series(["Clear", "clear", "rain"] * 288).mask(TRUTH.index < 6)
    past = load(TRUTH.assign(temp_air=TRUTH.index, sky=sky), past=["temp", "sky"], step="1h").past
    assert list(past) == ["temp", "sky=Clear", "sky=rain"]
    np.testing.assert_allclose(past[:2], [[2.5, np.nan, np.nan], [8.5, 2 / 3, 1 / 3]])


def test_too_many_categories_are_refused():
    with pytest.raises(HeliocastError, match="50 categories"):
        load(TRUTH.assign(note=[f"n{n}" for n in TRUTH.index]), past="note")


def test_weather_over_half_the_period_is_reported_and_never_filled():
    measurements = load(TRUTH.assign(temp=np.where(TRUTH.index < 432, np.nan, 9.0)), past="temp")
    assert measurements.past["temp"].isna().sum() == 432
    assert "temp covers only 50 % of the measurements, from 2023-04-04" in measurements.warnings[0]
