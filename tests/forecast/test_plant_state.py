"""A plant that is down or has changed is forecast as it is, from its past alone."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from failing import failed, meter
from predicting import kinds
from runs import pooled, train
from synthetic import MUNICH, site_keys, weather

import heliocast
from heliocast.core.sun import sun_table
from heliocast.evaluate.summary import lead_table
from heliocast.forecast.capacity import Capacity
from heliocast.forecast.storage import load_engine

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DAY = pd.Timedelta("1D")
HOUR = pd.Timedelta("1h")
POWER = {"power": "power", "unit": "kW"}
VALUES = ["forecast", "q10", "q90", "reference", "capacity", "clear_sky", "fallback"]
HALVED = pd.Timestamp("2023-07-01T00:00Z")
DOWN = pd.Timestamp("2023-08-10T09:00Z")
NOW = pd.Timestamp("2023-08-21T08:00Z")


@cache
def sky():
    """Half a year from March, in which every other day is cloudless."""
    frame = weather(start="2023-03-01", days=180)
    edges = pd.date_range("2023-03-01", periods=len(frame) + 1, freq="1h", tz="UTC")
    clear = sun_table(MUNICH, edges)["clear_sky"].to_numpy()
    return frame.assign(ghi=frame["ghi"].where(frame["time"].dt.day_of_year % 2 == 0, clear))


@cache
def healthy():
    return meter(sky())


@cache
def eventful():
    return failed(failed(healthy(), 0.5, HALVED), 0, DOWN, DOWN + 3 * DAY)


def train_on(folder, frame, **keys):
    keys |= {"data__power": "power", "data__unit": "kW", "split__test_start": "2023-06-20"}
    return train(folder, frame, "ar", quantiles=[0.1, 0.9], horizon="36h", **keys)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plant")
    return folder, train_on(folder, eventful())


@pytest.fixture(scope="module")
def forecast(run):
    forecaster = heliocast.load(run[0])
    return lambda frame, at=NOW: forecaster.forecast(frame, at=at)


def message(table, kind):
    return next(each["message"] for each in table.attrs["warnings"] if each["kind"] == kind)


def test_a_healthy_plant_has_its_usual_capacity_and_no_warning(run, forecast):
    table = run[1]
    assert (table.loc[table["issue_time"] < HALVED, "capacity"] == 1).all()
    assert kinds(forecast(healthy())) <= {"season"}


def test_a_plant_that_is_down_is_forecast_low_with_a_range_from_zero(forecast):
    table = forecast(failed(healthy(), 0, NOW - 2 * DAY))
    usual = forecast(healthy())
    assert table["capacity"].is_monotonic_increasing and table["capacity"][0] < 0.1
    assert (table["q10"] == 0).all() and table["q90"].max() > 0.2 * usual["q90"].max()
    tomorrow = table.attrs["totals"][1]
    assert tomorrow["forecast"] < 0.4 * usual.attrs["totals"][1]["forecast"]
    assert not kinds(table) & {"stale", "fallback"}
    assert "next to no power since 10:00 on 19 August" in message(table, "outage")


def test_a_longer_outage_is_expected_to_last_longer(forecast):
    noon = NOW + 4 * HOUR
    tables = [forecast(failed(healthy(), 0, noon - hours * HOUR), noon) for hours in (3, 30, 200)]
    after_a_day = [table["capacity"][24] for table in tables]
    assert 1 > after_a_day[0] > after_a_day[1] > after_a_day[2]


def test_a_plant_is_back_as_soon_as_it_gives_power(forecast):
    table = forecast(failed(healthy(), 0, NOW - 3 * DAY, NOW), NOW + HOUR)
    assert (table["capacity"] > 0.9).all()


def test_a_meter_of_zeros_for_longer_than_the_curve_remembers_is_still_down(forecast):
    table = forecast(failed(healthy(), 0, NOW - 100 * DAY))
    assert table["capacity"].max() < 0.15 and "or earlier" in message(table, "outage")


@pytest.mark.parametrize("fault", [np.nan, "stuck"])
def test_a_silent_or_stuck_meter_is_no_outage(forecast, fault):
    table = forecast(failed(healthy(), fault, NOW - 3 * DAY))
    assert (table["capacity"] == 1).all() and "outage" not in kinds(table)


@pytest.mark.parametrize(("factor", "days"), [(2, 4), (2, 45), (0.5, 12), (0.5, 25)])
def test_a_change_is_followed(forecast, factor, days):
    table = forecast(failed(healthy(), factor, NOW - days * DAY))
    usual = forecast(healthy())
    assert table["forecast"].sum() / usual["forecast"].sum() == pytest.approx(factor, rel=0.15)
    assert ("scale" in kinds(table)) == (days < 30)
    if days > 20:
        assert (table["capacity"] == 1).all()
        for column in ("clear_sky", "q90"):
            assert table[column].max() / usual[column].max() == pytest.approx(factor, rel=0.15)


def test_little_power_says_more_under_a_forecast_of_sun_than_of_rain():
    frame = failed(healthy(), 0.25, NOW - 2 * DAY)
    issued = (sky()["time"] - HOUR).dt.floor("D") - DAY

    def capacity(forecast_share):
        ghi = failed(sky(), forecast_share, NOW - 2 * DAY)["ghi"]
        runs = pd.DataFrame({"issue_time": issued, "time": sky()["time"], "ghi": ghi})
        keys = {"nwp": runs, "nwp_delay": "5h", **POWER, **site_keys()}
        return heliocast.pretrained().forecast(frame, at=NOW, **keys)["capacity"][0]

    assert capacity(1) < 0.5
    assert capacity(0.25) == 1


@pytest.mark.parametrize(
    "at",
    [
        *(HALVED + days * DAY + 10 * HOUR for days in (4, 7, 9, 12, 50)),
        *(DOWN + hours * HOUR for hours in (2, 14, 50, 74)),
    ],
    ids=str,
)
def test_live_repeats_the_backtest_with_no_future_and_a_finite_past(run, forecast, at):
    folder, table = run
    frame = eventful()
    live = forecast(frame[frame["time"].between(at - load_engine(folder).memory, at)], at)
    expected = table[table["issue_time"] == at].reset_index(drop=True)
    pd.testing.assert_frame_equal(live[VALUES], expected[VALUES], atol=1e-4, rtol=0)


def test_the_future_changes_no_state(run, tmp_path):
    table = run[1]
    cut = DOWN + DAY
    again = train_on(tmp_path, failed(eventful(), "noisy", cut))
    before = table["issue_time"] <= cut
    assert table.loc[before, "capacity"].min() < 0.1
    pd.testing.assert_frame_equal(again.loc[before, VALUES], table.loc[before, VALUES], atol=1e-6)


def test_scores_give_all_metered_rows_too_and_can_count_them(run, tmp_path):
    folder, table = run
    usual = pooled(folder)
    in_file = table["end"].map(eventful().set_index("time")["power"])[table["zenith"] < 85].dropna()
    errors = (table["forecast"] - in_file).dropna()
    assert usual.loc["all", "n"] < usual.loc["all", "n_metered"] == len(errors)
    assert usual.loc["all", "rmse_metered"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert "score.flagged=true" in lead_table(usual.reset_index())

    flagged = train_on(tmp_path, eventful(), score__flagged=True)
    pd.testing.assert_frame_equal(flagged[VALUES], table[VALUES])
    np.testing.assert_allclose(pooled(tmp_path)["rmse"], usual["rmse_metered"])


def test_flagged_irradiance_cannot_be_scored(tmp_path):
    with pytest.raises(heliocast.HeliocastError, match=r"score\.flagged"):
        train(tmp_path, weather(), score__flagged=True)


@pytest.mark.parametrize(("chance", "level"), [(0.3, 0.0), (0.7, 0.4), (0.95, 0.4), (0.7, 2.5)])
def test_the_quantiles_are_those_of_the_mix(chance, level):
    levels = np.arange(1, 100) / 100
    usual = np.r_[900, 800 + 200 * levels][None, None]
    capacity = Capacity(*np.array([chance, level, 0, 1])[:, None, None])
    random = np.random.default_rng(0)
    draws = random.uniform(800, 1000, 10**5) * np.where(random.random(10**5) < chance, level, 1)
    mean, *quantiles = capacity.apply(usual, tuple(levels))[0, 0]
    assert mean == pytest.approx(draws.mean(), rel=0.01)
    assert np.median(np.abs(quantiles - np.quantile(draws, levels))) < 20
