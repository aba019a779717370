"""What is forecast: irradiance, or a plant's power."""

from dataclasses import dataclass

import numpy as np

# Timelines and models count in thousandths of the target's peak, which for GHI are W/m².
# So one threshold, or one network, serves a pyranometer, a balcony and a solar farm.
PER_MILLE = 1000.0
PEAK_QUANTILE = 0.995


@dataclass(frozen=True)
class Target:
    """`name` is the column of a clean table, and `unit` that of a forecast table.

    `peak` is the typical highest value, in `unit`. `energy_unit` is that of daily totals, which
    are `energy_factor` times the sum of values times hours.
    """

    name: str
    label: str
    unit: str
    energy_unit: str
    energy_factor: float
    peak: float

    @property
    def is_power(self) -> bool:
        return self.name == POWER.name

    @property
    def per_mille(self) -> float:
        """A thousandth of the peak, in `unit`."""
        return self.peak / PER_MILLE

    def ceiling(self, extraterrestrial: np.ndarray) -> np.ndarray:
        """The highest possible daylight value, per mille of the peak, under this sun in W/m²."""
        if self.is_power:  # a tilted plane or a tracker can be near its peak under a low sun
            return np.minimum(12 * extraterrestrial + 50, 1.5 * PER_MILLE)
        return 1.2 * extraterrestrial + 50  # what the edges of clouds can add


GHI = Target("ghi", "GHI", "W/m2", "kWh/m2", 1e-3, 1000.0)
POWER = Target("power", "power", "kW", "kWh", 1.0, 1.0)  # each plant has a peak of its own
TARGETS = {target.unit: target for target in (GHI, POWER)}


def peak_of(values: np.ndarray) -> float:
    """A plant's typical peak: the 99.5th percentile of its power, or 1 if it gave none."""
    known = values[np.isfinite(values)]
    peak = float(np.quantile(known, PEAK_QUANTILE)) if len(known) else 0.0
    return peak if peak > 0 else float(known.max(initial=0)) or 1.0


def shown_unit(unit: str) -> str:
    """A unit as people write it: W/m² for W/m2."""
    return unit.replace("m2", "m²")
