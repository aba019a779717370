import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pvlib.location import Location
from synthetic import MUNICH
from weather_runs import HOUR, forecast_runs

ISSUED = pd.Timestamp("2023-04-01T00:00Z")


def run(hours, **variables):
    times = ISSUED + pd.to_timedelta(hours, unit="h")
    return pd.DataFrame({"issue_time": ISSUED, "time": times} | variables)


@pytest.fixture(scope="module")
def clear_sky():
    """pvlib's, at the middle of each minute of three days, by the minute's end."""
    middles = pd.date_range(ISSUED + pd.Timedelta("30s"), periods=3 * 1440, freq="min")
    sky = Location(MUNICH.latitude, MUNICH.longitude, altitude=520).get_clearsky(middles)
    return sky.set_axis(middles.ceil("min"))


def means(minutes, ends):
    return minutes.groupby(pd.cut(minutes.index, [ISSUED, *ends]), observed=False).mean()


def test_values_on_the_grid_are_untouched(read):
    runs = forecast_runs().assign(temp_air=lambda runs: runs["ghi"] / 37)
    result, findings = read(runs.sample(frac=1, random_state=0), delay="7h")
    expected = runs.rename(columns={"time": "end"})
    pd.testing.assert_frame_equal(result[expected.columns], expected, check_exact=True)
    assert (result["available_time"] - result["issue_time"] == 7 * HOUR).all()
    assert not findings.warnings + findings.wrong_settings


@pytest.mark.parametrize(("step", "anchor"), [("15min", "00:00"), ("1h", "00:30"), ("2h", "00:00")])
def test_a_clear_run_whose_step_grows_gives_the_clear_sky(read, clear_sky, step, anchor):
    runs = run([*range(1, 13), *range(15, 49, 3), 54, 60, 66, 72])
    runs[["ghi", "dni"]] = means(clear_sky[["ghi", "dni"]], runs["time"]).to_numpy()
    result, _ = read(runs, step, f"2023-01-01T{anchor}Z", delay="0min")
    assert (result["end"].diff().dropna() == pd.Timedelta(step)).all()
    assert result["end"].max() >= runs["time"].max()
    expected = means(clear_sky, result["end"]).fillna(0)
    np.testing.assert_allclose(result["ghi"], expected["ghi"], atol=3)
    np.testing.assert_allclose(result["dni"], expected["dni"], atol=15)


@given(st.integers(0, 99), st.sampled_from([1, 3, 6]), st.sampled_from(["10min", "30min", "1h"]))
def test_each_interval_keeps_its_mean(read, clear_sky, seed, hours, step):
    runs = run(np.arange(hours, 25, hours))
    brightest = means(clear_sky["ghi"], runs["time"]).to_numpy() + 15  # with some light at night
    runs["ghi"] = ghi = brightest * np.random.default_rng(seed).uniform(0.02, 1, len(runs))
    result, _ = read(runs, step, delay="0min")
    np.testing.assert_allclose(result["ghi"].to_numpy().reshape(len(runs), -1).mean(axis=1), ghi)
    assert (result["ghi"] >= 0).all()


def test_the_index_follows_a_trend_but_does_not_overshoot(read, clear_sky):
    runs = run(range(8, 15))
    clear = means(clear_sky["ghi"], [ISSUED + 7 * HOUR, *runs["time"]]).to_numpy()[1:]
    result, _ = read(runs.assign(ghi=clear * [0.2, 0.4, 0.6, 0.8, 0.1, 1, 0.1]), "30min", delay="0")
    fine = means(clear_sky["ghi"], [ISSUED + 7 * HOUR, *result["end"]]).to_numpy()[1:]
    index = result["ghi"].to_numpy() / fine
    np.testing.assert_allclose(
        index[[2, 3, 4, 5, 10, 11]], [0.35, 0.45, 0.55, 0.65, 1, 1], atol=0.01
    )


def test_missing_rows_stay_gaps(read):
    runs = run([7, 8, 9, 11, 13, 14, 15, 20], ghi=[100, 200, np.nan, 300, 300, 200, 100, 0])
    result, _ = read(runs, "30min", delay="0")
    assert result["end"].dt.ceil("h").dt.hour.tolist() == list(
        np.repeat([7, 8, 11, 13, 14, 15, 20], 2)
    )
    assert read(runs, "2h", delay="0")[0]["end"].dt.hour.tolist() == [8, 14, 20]


def test_a_local_day_needs_all_its_daylight_from_one_run(read):
    runs = forecast_runs("2023-03-25", days=1, every="12h", hours=42)
    result, _ = read(runs, "24h", "2023-01-01T00:00+01:00", delay="0")
    assert result["issue_time"].dt.hour.tolist() == [0, 0, 12]
    assert result["end"].dt.strftime("%d %H").tolist() == ["25 23", "26 22", "26 22"]
    second_day = runs[(runs["issue_time"].dt.hour == 12) & (runs["time"].dt.day == 26)]
    assert result["ghi"].iloc[2] == pytest.approx(second_day["ghi"].sum() / 23)


def test_daily_sums_are_local_days_across_a_clock_change(read):
    dates = ["2023-03-25", "2023-03-26", "2023-03-27", "2023-03-28"]
    runs = pd.DataFrame({"date": dates, "ghi (kWh/m2)": [2.4, 2.3, 4.8, 1.2]})
    result, _ = read(runs, "24h", "2023-01-01T00:00+01:00", lead="1d")
    np.testing.assert_allclose(result["ghi"], [100, 100, 200, 50])
    assert result["end"].dt.hour.tolist() == [23, 22, 22, 22]


def test_instants_directions_and_amounts(read):
    runs = run(
        [0, 3, 6], ghi=0, temp_air=[0, 6, 0], wind_direction=[350, 350, 10], precip=[0, 3, 6]
    )
    result = read(runs, delay="0")[0].iloc[3:]
    np.testing.assert_allclose(result["temp_air"], [1, 3, 5, 5, 3, 1])
    np.testing.assert_allclose(result["wind_direction"], [350, 350, 350, 353.3, 0, 6.7], atol=0.1)
    np.testing.assert_allclose(result["precipitation"], [1, 1, 1, 2, 2, 2])


def test_instant_irradiance_is_the_middle_of_its_interval(read, clear_sky):
    runs = run(np.arange(1, 96) / 4)
    runs["shortwave_radiation_instant"] = (
        clear_sky["ghi"].rolling(2).mean().shift(-1)[runs["time"]].array
    )
    result, _ = read(runs, delay="0")
    np.testing.assert_allclose(result["ghi"], means(clear_sky["ghi"], result["end"]), atol=2)


@pytest.mark.parametrize("step", ["20min", "3h", "24h"])
@pytest.mark.parametrize("as_series", [False, True])
def test_later_values_change_nothing_that_was_available(read, step, as_series):
    runs = forecast_runs(every="24h", hours=24 if as_series else 48)
    runs["temp_air"] = runs["ghi"] / 40
    known = runs["time"] - 24 * HOUR if as_series else runs["issue_time"] + 7 * HOUR
    runs = runs.drop(columns=["issue_time"] * as_series)
    cut, keys = pd.Timestamp("2023-04-02T09:00Z"), {"lead": "24h"} if as_series else {"delay": "7h"}
    altered = runs.copy()
    altered.loc[known > cut, ["ghi", "temp_air"]] *= 0.3
    before, after = (
        read(each, step, "2023-01-01T00:00+01:00", **keys)[0] for each in (runs, altered)
    )
    early = before["available_time"] <= cut
    assert early.any()
    pd.testing.assert_frame_equal(before[early], after[early], check_exact=True)
    assert not before.equals(after)


def test_accumulated_radiation_is_refused_until_it_is_declared(read):
    runs = forecast_runs()
    sums = runs.assign(ssrd=3600 * runs.groupby("issue_time")["ghi"].cumsum()).drop(columns="ghi")
    assert "data.nwp_label=accumulated" in read(sums, delay="0", unit="J/m2")[1].wrong_settings[0]
    with pytest.raises(ValueError, match=r"data\.nwp_unit=J/m2"):
        read(sums, delay="0", label="accumulated")
    result, findings = read(sums, delay="0", unit="J/m2", label="accumulated")
    np.testing.assert_allclose(result["ghi"], runs["ghi"], atol=1e-6)
    assert not findings.wrong_settings
    # A run that is stored from its tenth hour on, with the twelfth missing.
    result, _ = read(sums.iloc[[9, 10, 12, 13]], delay="0", unit="J/m2", label="accumulated")
    assert result["end"].dt.hour.tolist() == [11, 12, 13, 14]
    assert result["ghi"].sum() == pytest.approx(runs["ghi"].iloc[10:14].sum())
