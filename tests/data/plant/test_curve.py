"""The learned curve, on plants whose true clear-sky power pvlib gives."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pvlib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import MUNICH

from heliocast.core.clock import DAY, Grid, to_utc
from heliocast.core.plant import parse_plant
from heliocast.core.source import Source
from heliocast.core.sun import Site, solar_position, sun_table
from heliocast.core.target import POWER
from heliocast.data.plant.curve import clear_sky_power, plant_response
from heliocast.data.plant.history import CURVE_MEMORY
from heliocast.data.plant.physics import ac_power, sky_over
from heliocast.data.site_data import Layout, SiteData

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

AUCKLAND = Site("auckland", -36.8, 174.8, 20.0, "Pacific/Auckland")
SVALBARD = Site("svalbard", 78.2, 15.6, 10.0, "Europe/Oslo")
DAYS = 130
QUARTERS = 96 * DAYS
LAST_WEEKS = slice(-24 * 14, None)
PLANTS = {
    "south": {},
    "flat": {"planes": [(0, 180)]},
    "facade": {"planes": [(90, 180)]},
    "west": {"planes": [(45, 270)]},
    "east and west": {"planes": [(35, 90), (35, 270)]},
    "tracker": {"planes": ["tracker"]},
    "clipped": {"limit": 5.0},
    "shaded": {"shaded_until": 140},
}


@cache
def sky():
    """Clear and actual GHI by quarter hour from 1 January, with one day in four clear."""
    edges = pd.date_range("2023-01-01", periods=QUARTERS + 1, freq="15min", tz="UTC")
    random = np.random.default_rng(0)
    cover = np.where(random.random(DAYS) < 0.25, 0, random.uniform(0.2, 1.6, DAYS)).repeat(96)
    index = (1 - cover * random.random(QUARTERS // 4).repeat(4)).clip(0.1)
    clear = 1.05 * sun_table(MUNICH, edges)["clear_sky"].to_numpy()
    return solar_position(MUNICH, edges[1:] - pd.Timedelta("7.5min")), clear, index * clear


def hourly(values):
    return np.asarray(values).reshape(-1, 4).mean(axis=1)


def true_power(ghi, planes=((35, 180),), limit=np.inf, shaded_until=0):
    """Hourly kW of 10 kWp, by other models than those under test."""
    sun = sky()[0]
    zenith, azimuth = sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy()
    split = pvlib.irradiance.orgill_hollands(ghi, zenith, sun.index.day_of_year.to_numpy())
    dni, light = split["dni"] * (azimuth > shaded_until), 0
    for plane in planes:
        if plane == "tracker":
            angles = pvlib.tracking.singleaxis(zenith, azimuth, max_angle=55, gcr=0.3)
            plane = angles["surface_tilt"], angles["surface_azimuth"]
        parts = pvlib.irradiance.get_total_irradiance(
            *plane, zenith, azimuth, dni, ghi, split["dhi"]
        )
        light += np.nan_to_num(parts["poa_global"]) / len(planes)
    dc = pvlib.pvsystem.pvwatts_dc(light, pvlib.temperature.ross(light, 15, 45), 8.5, -0.004)
    return hourly(np.minimum(dc, limit))


def meter(values, site=MUNICH, step="1h", start="2023-01-01T00:00Z", peak=1.0, **pv):
    step = pd.Timedelta(step)
    edges = Grid(pd.Timestamp(start), step, site.local_timezone).edges(0, len(values))
    table = pd.DataFrame(
        {"start": edges[:-1], "end": edges[1:], "value": values, "metered": values, "flag": ""}
    )
    layout = Layout("csv", {}, None, False)
    target = replace(POWER, peak=peak)
    return SiteData(site, Source(pv=parse_plant(pv)), layout, target, step, table, table[[]])


def curve(values, lag=3, **keys):
    return clear_sky_power(meter(values, **keys), 0, len(values), lag)


def error(found, truth, rows=LAST_WEEKS):
    """The RMSE by day, as a share of the highest true value."""
    found, truth = found[rows], truth[rows]
    return np.sqrt(np.mean((found - truth)[truth > 0] ** 2)) / truth.max()


def clear_and_measured(name="south"):
    return [true_power(ghi, **PLANTS[name]) for ghi in sky()[1:]]


@pytest.mark.parametrize("name", PLANTS)
def test_the_curve_follows_the_plant(name):
    truth, measured = clear_and_measured(name)
    assert error(curve(measured), truth) < 0.05


@pytest.mark.parametrize("name", ["south", "flat", "west", "tracker", "clipped"])
def test_a_curve_a_month_old_follows_the_season(name):
    truth, measured = clear_and_measured(name)
    march = slice(24 * 75, 24 * 90)
    month_old = error(np.roll(truth, 32 * 24), truth, march)
    assert error(curve(measured, lag=32 * 24), truth, march) < 0.6 * month_old


@pytest.mark.parametrize("name", PLANTS)
def test_the_response_gives_the_power_under_clouds(name):
    measured = clear_and_measured(name)[1]
    response = plant_response(meter(measured), 0, len(measured), 3)
    assert error(response.power(np.arange(len(measured)), hourly(sky()[2])), measured) < 0.045
    np.testing.assert_allclose(response.clear_sky, curve(measured))


@pytest.mark.parametrize("share", [np.nan, 0, 0.03], ids=["gap", "outage", "snow"])
def test_five_bad_weeks_are_not_learned(share):
    truth, measured = clear_and_measured()
    measured[-24 * 35 :] *= share
    assert error(curve(measured), truth) < 0.07


def test_morning_snow_and_spikes_are_not_learned():
    truth, measured = clear_and_measured()
    by_day = measured.reshape(DAYS, 24)
    by_day[-20::2, :11] = 0
    by_day[-17, 12] = 500
    assert error(curve(measured), truth) < 0.05


def test_hours_that_the_file_lacks_are_filled_in():
    truth, measured = clear_and_measured()
    measured.reshape(DAYS, 24)[:, np.r_[:8, 15:24]] = np.nan
    assert error(curve(measured), truth) < 0.05


@pytest.mark.parametrize(
    ("factor", "days"), [(0.85, 45), (1.5, 24), (2, 21), (0.5, 28), (0.25, 35)]
)
def test_the_curve_follows_a_lasting_change(factor, days):
    truth, measured = clear_and_measured()
    measured[-24 * days :] *= factor
    assert error(curve(measured), factor * truth) < 0.05


def test_daily_values_have_a_curve_too():
    truth, measured = (each.reshape(DAYS, 24).mean(axis=1) for each in clear_and_measured())
    found = curve(measured, lag=1, step="1D", start="2022-12-31T23:00Z")
    assert error(found, truth, slice(40, None)) < 0.06


def test_a_fine_step_gives_the_same_curve_without_stairs():
    measured = clear_and_measured()[1][: 24 * 20]
    quarters = curve(measured.repeat(4), lag=12, step="15min")[-96:]
    minutes = curve(measured.repeat(60), lag=180, step="1min")[-1440:]
    assert error(minutes.reshape(96, 15).mean(axis=1), quarters, slice(None)) < 0.02
    assert np.abs(np.diff(minutes[600:780])).max() < 0.01 * minutes.max()


def test_the_pv_keys_carry_the_first_days_and_then_give_way():
    truth, measured = clear_and_measured("west")
    measured[:48] *= 0.1
    first_days = slice(0, 72)
    assert error(curve(measured, kwp=10, tilt=45, azimuth=270), truth, first_days) < 0.2
    assert error(curve(measured), truth, first_days) > 0.4
    assert error(curve(measured, kwp=30, tilt=10, azimuth=90), truth) < 0.05


@pytest.mark.parametrize("pv", [{"kwp": 9}, {"inverter_kw": 9}, {"azimuth": [90, 270]}, {}])
def test_without_a_past_any_keys_or_the_peak_give_the_scale(pv):
    peak = 1 if {"kwp", "inverter_kw"} & set(pv) else 7
    assert 5 < curve(np.full(24, np.nan), start="2023-06-01T00:00Z", peak=peak, **pv).max() < 9


def test_without_a_meter_the_response_is_the_chain():
    empty = meter(np.full(48, np.nan), start="2023-06-01T00:00Z", kwp=[4, 2], tilt=30, azimuth=200)
    day = sky_over(MUNICH, *(pd.DatetimeIndex(empty.table[edge]) for edge in ("start", "end")))
    ghi = np.random.default_rng(0).uniform(0, 1.1, (3, 48)) * day.clear_ghi.mean(axis=1)
    ghi[0, [0, 12]] = np.nan
    found = plant_response(empty, 0, 48, 1).power(np.tile(np.arange(48), (3, 1)), ghi)
    np.testing.assert_allclose(found, ac_power(empty.source.pv, day, ghi), atol=0.03)


@settings(max_examples=40)
@given(
    site=st.sampled_from([MUNICH, AUCKLAND, SVALBARD]),
    step=st.sampled_from(["2min", "10min", "30min", "1h", "6h", "1D"]),
    start=st.sampled_from(["2023-01-10", "2023-04-20", "2023-08-15"]),
    lag_days=st.sampled_from([0, 0.125, 1, 1.4, 32]),
    pv=st.sampled_from([{}, {"kwp": 5}]),
    seed=st.integers(0, 999),
)
def test_a_row_rests_only_on_its_own_stretch_of_the_past(site, step, start, lag_days, pv, seed):
    random, per_day = np.random.default_rng(seed), DAY // pd.Timedelta(step)
    lag, memory = max(round(lag_days * per_day), 1), CURVE_MEMORY // pd.Timedelta(step)
    anchor = to_utc(pd.DatetimeIndex([start]), site.local_timezone)[0]
    values = random.uniform(-0.1, 5, 85 * per_day)
    values[random.random(len(values)) < 0.1] = np.nan
    whole = meter(values, site, step, anchor, **pv)
    newest = random.integers(60 * per_day, len(values))
    row, oldest = newest + lag, max(newest - memory, 0)
    expected = plant_response(whole, row - 2 * per_day, row + per_day, lag).table
    assert np.isfinite(expected).all() and expected.min() >= 0

    anchor = whole.table["start"][oldest]
    peak = 1.0 if site == SVALBARD else 99.0  # the polar night leaves no past
    part = meter(values[oldest : newest + 1], site, step, anchor, peak, **pv)
    found = plant_response(part, row - oldest, row - oldest + 1, lag).table
    np.testing.assert_allclose(found[0], expected[2 * per_day], rtol=1e-6, atol=1e-7)


def test_no_row_of_a_day_sees_past_its_lag():
    values = np.random.default_rng(0).uniform(1, 5, 24 * 6)
    keys = {"site": SVALBARD, "start": "2023-06-10T00:00Z"}
    whole = curve(values, lag=5, **keys)
    for newest in range(96, 120):
        part = meter(values[: newest + 1], **keys)
        assert clear_sky_power(part, newest + 5, newest + 6, 5) == pytest.approx(whole[newest + 5])


@pytest.mark.parametrize("rows", [(-100, -50), (-5, 5), (5000, 5010), (3, 3)])
def test_rows_may_lie_outside_the_table(rows):
    found = clear_sky_power(meter(clear_and_measured()[1][:72]), *rows, 3)
    assert len(found) == rows[1] - rows[0] and np.isfinite(found).all()
