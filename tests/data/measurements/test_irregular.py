"""Rows at any time become time-weighted means that no later row changes."""

import numpy as np
import pandas as pd
import pytest
from loading import assert_series, by_end, load, load_live
from synthetic import weather

from heliocast.core.errors import HeliocastError

SECOND = pd.Timedelta(seconds=1)
MINUTES = weather(days=4, step="1min", memory=0.995)
HOURS = MINUTES.resample("1h", on="time", closed="right", label="right").mean().reset_index()
START = MINUTES["time"][0].floor("D")


def at_any_time(values, seed=0, mean=120):
    """Rows at random seconds, from a value for each minute."""
    seconds = np.unique(np.random.default_rng(seed).exponential(mean, 5000).cumsum().round())
    seconds = seconds[seconds < 60 * len(values)]
    found = np.interp(seconds, 60 * np.arange(1, len(values) + 1), values)
    return pd.DataFrame({"time": START + pd.to_timedelta(seconds, "s"), "ghi": found})


CHANGES = at_any_time(MINUTES["ghi"]).round({"ghi": 0}).loc[lambda rows: rows["ghi"].diff() != 0]
READINGS = at_any_time(MINUTES["ghi"].cumsum() / 60, mean=200)
MIXED = pd.concat([HOURS[:48], CHANGES[CHANGES["time"] > HOURS["time"][47]]])
FILES = {
    "changes": (CHANGES, {}),
    "counter": (READINGS, {"counter": True, "unit": "Wh/m2"}),
    "mixed": (MIXED, {}),
}


def test_each_value_lasts_until_the_next_row():
    held = CHANGES.set_index("time")["ghi"].resample("1s").ffill()
    expected = held.resample("15min", label="right").mean()
    found = load(CHANGES)
    np.testing.assert_allclose(by_end(found), expected[found.table["end"]], atol=1e-5)
    assert len(found.table) > 3.7 * 96
    assert "time-weighted" in " ".join(found.notes)


def test_an_outage_is_not_filled():
    silent = CHANGES["time"].between("2023-04-02 09:00Z", "2023-04-02 13:00Z")
    found = by_end(load(CHANGES[~silent]))
    assert found["2023-04-02 09:45Z":"2023-04-02 13:00Z"].isna().all()
    assert found["2023-04-02 13:30Z":].notna().all()


@pytest.mark.parametrize("kind", ["counter", "energy"])
def test_energy_at_any_time(kind):
    rows = READINGS if kind == "counter" else READINGS.assign(ghi=READINGS["ghi"].diff())
    found = by_end(load(rows, counter=kind == "counter", unit="Wh/m2", step="1h"))
    expected = HOURS.set_index("time")["ghi"][found.index]
    np.testing.assert_allclose(found, expected, rtol=0.02, atol=3)
    assert len(found) >= 94


@pytest.mark.parametrize("label", ["start", "end"])
def test_hours_then_minutes_with_jitter(label):
    jitter = np.random.default_rng(0).uniform(-2, 2, 2880) * SECOND
    hours, minutes = HOURS[:48], MINUTES[2880:].assign(time=MINUTES["time"][2880:] + jitter)
    if label == "start":
        hours = hours.assign(time=hours["time"] - 3600 * SECOND)
        minutes = minutes.assign(time=minutes["time"] - 60 * SECOND)
    assert_series(load(pd.concat([hours, minutes]), label=label), HOURS)


def test_hours_then_changes():
    found = load(MIXED).table
    np.testing.assert_allclose(found["value"][:48], HOURS["ghi"][:48], atol=1e-5)
    np.testing.assert_allclose(
        found["value"][53:], HOURS["ghi"][53 : len(found)], rtol=0.03, atol=12
    )
    with pytest.raises(HeliocastError, match="own step, 1h"):
        load(MIXED, step="15min")


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_at_any_time_gives_the_same_past(name):
    rows, keys = FILES[name]
    trained = load(rows, **keys)
    whole = by_end(trained)
    for minutes in np.random.default_rng(1).integers(1800, 5400, 8):
        at = (START + 60 * int(minutes) * SECOND).floor(trained.step)
        for until in (None, at):
            live = by_end(load_live(trained, rows[rows["time"] <= at], until=until))
            pd.testing.assert_series_equal(live, whole[: live.index[-1]], atol=1e-5)
        assert live.index[-1] == whole[:at].last_valid_index()


def test_a_logger_whose_step_does_not_divide_a_day():
    rows = MINUTES[::7]
    found = by_end(load(rows, step="1h"))
    expected = HOURS.set_index("time")["ghi"][found.index]
    assert np.abs(found - expected).mean() < 0.04 * expected.mean()


def test_many_dropped_rows_are_a_warning():
    truth = weather(days=3, step="10min")
    found = load(pd.concat([truth, truth[::5].assign(time=truth["time"][::5] + 9 * SECOND)]))
    assert_series(found, truth)
    assert "share their interval" in found.warnings[0]
