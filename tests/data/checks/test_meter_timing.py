"""What moves a plant's dawn or dusk and is no wrong clock, and a battery on its meter."""

import numpy as np
import pandas as pd
import pytest
from loading import load
from synthetic import weather

from heliocast.data.checks import battery
from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources

SUN = weather(days=40, step="15min")
POWER = SUN["ghi"] / 150
DAY = SUN.index // 96
HOUR = SUN.index % 96 / 4  # in UTC; the sun sets at about 18
NOISE = np.random.default_rng(0).normal(size=len(SUN))


def read(power):
    return load(pd.DataFrame({"time": SUN["time"], "pac (kW)": power}), power="pac")


def flags(data):
    return set(data.table["flag"])


def test_a_late_start_and_a_reading_held_past_dusk():
    is_odd = np.isin(DAY, [30, 31])
    power = POWER.mask(is_odd & (HOUR < 7), 0).mask(is_odd & (HOUR > 17.5) & (HOUR < 19.3), 0.2)
    assert "clock" not in flags(read(power))


def test_a_shifted_clock_is_still_found():
    assert "clock" in flags(read(POWER.where(DAY < 30, POWER.shift(4))))


@pytest.mark.parametrize("hour", range(4, 20, 2))
def test_an_hourly_counter_with_a_row_missing(hour):
    hours = weather(days=90)
    table = pd.DataFrame({"time": hours["time"], "e (kWh)": hours["ghi"].cumsum() / 150})
    found = load(table.drop([75 * 24 + hour, 82 * 24 + hour + 1]), power="e (kWh)", counter=True)
    assert "clock" not in flags(found)


@pytest.mark.parametrize(
    "power",
    [
        np.maximum(POWER, 0.45 + 0.05 * NOISE),
        POWER.mask(HOUR < 8, 0).mask((HOUR > 17) & (HOUR < 21), 2 + 0.02 * NOISE),
    ],
    ids=["all night", "in the evening"],
)
def test_a_battery_is_named_and_nothing_else_is_blamed(power):
    found = read(power)
    assert found.warnings[0] == battery.WARNING
    assert not flags(found) & {"clock", "noisy"}
    assert "physical" not in " ".join(found.warnings)


def test_noise_is_no_battery():
    found = read(POWER + 0.2 * NOISE)
    assert battery.WARNING not in found.warnings
    assert "noisy" in flags(found)


@pytest.mark.parametrize(
    "table, names",
    [("sites", ["changbin", "tinghe", "shengli"]), ("with-batteries", [])],
)
def test_real_farms(shared, table, names):
    for source in resolve_sources({"sites": shared / f"data/taiwan/{table}.csv", "site": names}):
        found = Reader(source).read()
        assert "clock" not in flags(found)
        assert (battery.WARNING in found.warnings) == (table == "with-batteries")
