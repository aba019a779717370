"""What is forecast: irradiance, or a plant's power."""

from dataclasses import dataclass

import numpy as np

# Timelines and models count in thousandths of the target's peak, which for GHI are W/m².
# So one threshold, or one network, serves a pyranometer, a balcony and a solar farm.
PER_MILLE = 1000.0
PEAK_QUANTILE = 0.995
KWP_PER_PEAK = 1.25  # the usual ratio of a plant's DC rating to its meter's peak

# The constants of `Target.ceiling`. The two factors multiply the extraterrestrial irradiance in
# W/m², and give thousandths of the peak.
MAX_GHI_FACTOR = 1.2  # the edges of clouds can raise GHI above the extraterrestrial irradiance
MAX_POWER_FACTOR = 12  # a tilted plane or a tracker can be near its peak under a low sun
MAX_POWER = 1.5 * PER_MILLE
MAX_OVER_CURVE = 1.2  # a plant that has been enlarged may reach this times its clear-sky curve
TWILIGHT_MARGIN = 50  # thousandths of the peak


@dataclass(frozen=True)
class Target:
    """The quantity that is forecast, with its units.

    Attributes:
        name: Its column in a clean table.
        label: Its name in text for people.
        unit: The unit of a forecast table.
        energy_unit: The unit of daily totals.
        energy_factor: Turns a sum of values times hours into `energy_unit`.
        peak: The typical highest value, in `unit`.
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

    def ceiling(self, extraterrestrial: np.ndarray, top: np.ndarray) -> np.ndarray:
        """The highest possible daylight value, per mille of the peak.

        Args:
            extraterrestrial: The irradiance above the atmosphere, in W/m².
            top: The highest value of a plant's clear-sky curve on that day, in kW.
        """
        if self.is_power:
            growth = np.maximum(MAX_OVER_CURVE * top / self.per_mille / MAX_POWER, 1)
            by_sun = MAX_POWER_FACTOR * extraterrestrial + TWILIGHT_MARGIN
            return growth * np.minimum(by_sun, MAX_POWER)
        return MAX_GHI_FACTOR * extraterrestrial + TWILIGHT_MARGIN


GHI = Target("ghi", "GHI", "W/m2", "kWh/m2", 1e-3, 1000.0)
POWER = Target("power", "power", "kW", "kWh", 1.0, 1.0)  # each plant has a peak of its own
TARGETS = {target.unit: target for target in (GHI, POWER)}


def peak_of(values: np.ndarray) -> float:
    """A plant's typical peak: the 99.5th percentile of its power, or 1 if it gave none."""
    known = values[np.isfinite(values)]
    peak = float(np.quantile(known, PEAK_QUANTILE)) if len(known) else 0.0
    if peak > 0:
        return peak
    return float(known.max(initial=0)) or 1.0


def shown_unit(unit: str) -> str:
    """A unit as people write it: W/m² for W/m2."""
    return unit.replace("m2", "m²")
