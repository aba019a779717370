"""Meters as they really log: only changes, wrong readings, rare units and odd layouts."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from loading import assert_series, by_end, load, load_live, write
from synthetic import weather

from heliocast.core.errors import HeliocastError

SUN = weather(days=6, step="15min")
POWER = SUN["ghi"] / 150  # in kW
TRUTH = SUN.assign(ghi=POWER)
DAY = SUN.index // 96
HOURS = TRUTH.resample("1h", on="time", closed="right", label="right").mean()["ghi"]


def polled(seconds, power=POWER):
    """Every reading of a sensor that is asked at this rate."""
    offsets = np.arange(0, 900 * len(SUN) - 900, seconds)
    state = np.interp(offsets, 900 * SUN.index, power)
    return pd.Series(state, SUN["time"][0] + pd.to_timedelta(offsets, "s"), name="pv (kW)")


def only_changes(readings):
    return readings[readings.diff() != 0].rename_axis("time").reset_index()


@pytest.mark.parametrize("seconds", [10, 15.8, 31, 60])
def test_a_polled_sensors_changes_last_until_the_next(seconds):
    readings = polled(seconds).round(2)
    found = by_end(load(only_changes(readings), power="pv", step="1h"))
    expected = readings.resample("1h", label="right").mean()[found.index]
    np.testing.assert_allclose(found, expected, atol=0.03)
    assert len(found) > 5.5 * 24


@pytest.mark.parametrize("seconds", [20, 300, 900])
def test_the_value_lasts_while_the_plant_is_at_its_limit(seconds):
    readings = polled(seconds, POWER / 3).round(3).clip(upper=0.8)
    rows = only_changes(readings)
    trained = load(rows, power="pv")
    energy = by_end(trained).sum() * trained.step.total_seconds()
    assert energy == pytest.approx(readings.sum() * seconds, rel=0.02)

    silence = rows["time"].diff().shift(-1).where(rows["pv (kW)"] == 0.8).idxmax()
    at = (rows["time"][silence] + pd.Timedelta("2h")).floor("15min")
    live = by_end(load_live(trained, rows[: silence + 1], until=at))
    assert (live.index[-1], live.iloc[-1]) == (at, 0.8)


def test_a_regular_loggers_gaps_stay_gaps():
    table = polled(300).round(1).rename_axis("time").reset_index()
    lost = np.random.default_rng(0).random(len(table)) < 0.1
    assert by_end(load(table[~lost], power="pv")).count() == (~lost).sum()


@pytest.mark.parametrize("label, shift", [("end", "0h"), ("start", "-1h")])
@pytest.mark.parametrize("seconds", [15.8, 60])
def test_hourly_means_without_nights_then_changes(label, shift, seconds):
    means = HOURS[:96][HOURS[:96] > 0].rename("pv (kW)")
    later = only_changes(polled(seconds).round(2)[HOURS.index[96] :])
    rows = pd.concat([means.shift(freq=shift).reset_index(), later])
    found = by_end(load(rows, power="pv", label=label, step="1h"))
    np.testing.assert_allclose(found[means.index], means, atol=1e-5)


TODAY = (POWER.groupby(DAY).cumsum() / 4).round(3)
LIFETIME = (9000 + POWER.cumsum() / 4).round(3)
YESTERDAY = pd.Series(DAY).map(TODAY.groupby(DAY).last().shift()).fillna(0)
HOUR = SUN.index % 96 / 4


@pytest.mark.parametrize(
    "readings",
    [
        TODAY.mask((DAY == 4) & (HOUR == 4.5), YESTERDAY),
        TODAY.mask((DAY == 4) & (HOUR >= 4) & (HOUR < 5), YESTERDAY / 3),
        TODAY.mask((DAY == 4) & (HOUR >= 17), TODAY * 2 / 3),
        TODAY.mask((DAY == 4) & (HOUR >= 12) & (HOUR < 12.5), TODAY / 2),
        LIFETIME.mask(HOUR < 4, LIFETIME + YESTERDAY),
    ],
    ids=["stale", "partly stale", "one leaves", "one returns", "doubled at night"],
)
def test_a_counters_wrong_reading_is_never_energy(readings):
    table = pd.DataFrame({"time": SUN["time"], "yield (kWh)": readings})
    found = by_end(load(table, power="yield", counter=True)).reindex(SUN["time"]).to_numpy()
    assert np.nanmax(found - POWER) < 0.05
    assert np.isnan(found).sum() < 16


@pytest.mark.parametrize("name, factor", [("E [Ws]", 9e5), ("e_joules", 9e5), ("E (MJ)", 0.9)])
def test_rare_units(name, factor):
    assert_series(
        load(pd.DataFrame({"time": SUN["time"], name: POWER * factor}), power=name), TRUTH
    )


@pytest.mark.parametrize(
    "columns",
    [{"E [BTU]": POWER}, {"E (GWh)": POWER}, {"E (kWh/kWp)": POWER}, {"E": POWER, "unit": "erg"}],
)
def test_a_unit_that_is_not_known_is_refused(columns):
    table = pd.DataFrame({"time": SUN["time"], **columns})
    with pytest.raises(HeliocastError, match=r"data\.scale"):
        load(table, power=table.columns[1])
    assert_series(load(table, power=table.columns[1], unit="kW"), TRUTH)


def test_a_unit_in_every_cell():
    table = pd.DataFrame({"time": SUN["time"], "pv": (1000 * POWER).map("{:.4f} W".format)})
    assert_series(load(table, power="pv"), TRUTH)
    table.loc[100:, "pv"] = POWER.map("{:.4f} kW".format)
    with pytest.raises(HeliocastError, match="no numbers"):
        load(table, power="pv")


def test_a_model_that_missed_a_rare_unit_keeps_its_own_conversion():
    table = pd.DataFrame({"time": SUN["time"], "E [Ws]": POWER * 9e5})
    trained = load(table, power="E [Ws]", unit="Wh", scale=1 / 3600)
    layout = replace(trained.layout, stated=trained.layout.stated | {"unit": None})
    assert_series(load_live(replace(trained, layout=layout), table), TRUTH)


def test_times_along_a_row(tmp_path):
    starts = (HOURS.index - pd.Timedelta("1h")).strftime("%Y-%m-%dT%H:%M:%S.000Z")
    rows = [
        ["entity_id", "type", "unit", *starts],
        ["sensor.east", "solar_production", "kWh", *HOURS.astype(str)],
        ["sensor.west", "solar_production", "Wh", *(1000 * HOURS).astype(str)],
    ]
    path = write(tmp_path, "".join(",".join(row) + "\n" for row in rows))
    assert_series(load(path, power="[east,west]"), (2 * HOURS).reset_index())


def test_json_values_by_the_seconds_since_a_start(tmp_path):
    values = dict(sorted((str(900 * n), 250 * kw) for n, kw in POWER.items()))
    channels = {"Made": {"Unit": "Wh", "Values": values}, "Heat": {"Unit": "C", "Values": values}}
    reply = {"inverter": {"Start": SUN["time"][0].isoformat(), "Data": channels}}
    assert_series(load(write(tmp_path, json.dumps(reply)), power="Made"), TRUTH)


@pytest.mark.parametrize(
    "head",
    [
        ",SB 5,SB 5\n,Metering.TotWhOut,GridMs.TotW\n,Counter,Analog\nDD.MM.YYYY hh:mm,[Wh],[kW]\n",
        ",Metering.TotWhOut,GridMs.TotW\n,Sum,Mean\nTime,Wh,kW\n",
        "Device,SB 5,SB 6\nName,Metering.TotWhOut,GridMs.TotW\nType,Sum,Mean\nUnit,Wh,kW\n",
    ],
)
def test_a_name_above_its_type_and_unit(tmp_path, head):
    table = pd.DataFrame({"time": SUN["time"], "sum": 1000 * LIFETIME, "power": POWER})
    path = write(tmp_path, head + table.to_csv(header=False, index=False))
    trained = load(path, power="GridMs.TotW")
    for found in (trained, load_live(trained, path)):
        assert_series(found, TRUTH)
    assert trained.warnings == []
