"""The check of each weather run as it arrives.

`screen_runs` compares every value with what the sun can give, and every run with the one before it.
An impossible value becomes a gap, and a bad run is passed over, so that an older run serves in its
place. A verdict rests on nothing that arrived later, so a live forecast and a backtest pass over
the same runs. Times are microseconds since 1970.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR, MINUTE
from heliocast.core.sun import Site
from heliocast.data.daylight import daylight
from heliocast.data.findings import listing
from heliocast.data.weather.intervals import MICROSECOND
from heliocast.data.weather.variables import VARIABLES

SUN_STEP = 15 * MINUTE
CLOCK_TOLERANCE = HOUR  # a smaller error in the timestamps is for the checks of a whole archive

# Clearness is the GHI over the extraterrestrial irradiance. In years of ECMWF's and HIRLAM's
# forecasts, it lies from 0.015 to 0.87.
MAX_CLEARNESS = 1.1
CLEAR_SKY_CLEARNESS = 0.9
MIN_CLEARNESS = 0.004
BROAD_DAYLIGHT = 100  # W/m² above the atmosphere; with less, the GHI may round to zero
NIGHT_NOISE = 20  # W/m², to either side of zero
MAX_NUMBER = 1e19  # GRIB files fill their gaps with 9.999e20
MAX_IMPOSSIBLE_SHARE = (
    0.1  # if more of a run's daylight is impossible, the whole run is passed over
)

# A run's energy over that of the run before. Real ones lie from 0.3 to 5, so a rise counts only
# where it also ends above the clear sky.
MAX_RISE = 2.5
MAX_FALL = 1 / 30
MIN_SHARED_INTERVALS = 3
MAX_RUN_DISTANCE = 36 * HOUR  # runs that were issued further apart are not compared

# What can be wrong with a run.
TOO_BRIGHT = "has more GHI than the sun can give"
LIGHT_AT_NIGHT = "has sunlight at night"
TOO_DARK = "has next to no light in broad daylight"
RISEN = "is far brighter than the run before, and than a clear sky"
FALLEN = "has next to none of the light of the run before"


@dataclass(frozen=True)
class Screening:
    """The forecasts' intervals, and what is wrong with them.

    Attributes:
        rows: As `to_intervals` gives them.
        run_fault: For each row, why its run is passed over, or "" if it is sound.
        impossible: For each row and variable, whether the value is impossible.
    """

    rows: pd.DataFrame
    run_fault: pd.Series
    impossible: pd.DataFrame

    def part(self, chosen: pd.Series) -> "Screening":
        return Screening(self.rows[chosen], self.run_fault[chosen], self.impossible[chosen])

    @property
    def usable(self) -> pd.Series:
        return (self.run_fault == "") & ~self.impossible["ghi"] & self.rows["ghi"].notna()

    @property
    def usable_rows(self) -> pd.DataFrame:
        """The rows of the sound runs, without their impossible values."""
        names = self.impossible.columns[self.impossible.any()]
        blanked = {name: self.rows[name].mask(self.impossible[name]) for name in names}
        return self.rows.assign(**blanked)[self.usable].reset_index(drop=True)

    def still_relevant(self, now: int) -> "Screening":
        """The rows that a forecast at `now` would use if they were sound.

        Those are for times still to come, and no newer sound run has replaced them.
        """
        rows = self.rows
        newest_sound = rows["issue_time"][self.usable].max()
        is_in_a_run = rows["series"] >= 0  # a negative number is a series at one fixed lead
        is_replaced = is_in_a_run & (rows["issue_time"] < newest_sound)
        return self.part((rows["end"] > now) & ~is_replaced)

    def warnings(self) -> list[str]:
        """A sentence for each kind of bad run, and one for the impossible values."""
        sentences = []
        is_bad = self.run_fault != ""
        for fault, issue_times in self.rows["issue_time"][is_bad].groupby(self.run_fault[is_bad]):
            issued = [_in_words(time) for time in np.unique(issue_times)]
            if len(issued) == 1:
                which = f"The weather run of {issued[0]} UTC is passed over: it {fault}."
            else:
                which = f"{len(issued):,} weather runs are passed over: each {fault}."
                which += f" They were issued at {listing(issued, 3)} (UTC)."
            sentences.append(f"{which} An older run is used where there is one. Check data.nwp.")
        gaps = self.impossible[~is_bad]
        if count := int(gaps.to_numpy().sum()):
            names = gaps.columns[gaps.any()]
            example = self.rows[~is_bad][gaps[names[0]]].iloc[0]
            what = "an impossible value" if count == 1 else f"{count:,} impossible values"
            sentences.append(
                f"Left out {what} of the weather forecasts' {listing(names)}: "
                f"{example[names[0]]:.6g} for {_in_words(example['time'])} UTC"
                f"{'' if count == 1 else ', and others'}. Check data.nwp."
            )
        return sentences


class Sunlight:
    """The extraterrestrial irradiance on the horizontal, in W/m², over each row's interval.

    Attributes:
        mean: Over the interval itself.
        most, least: The extremes of that mean, if the clock is off by `CLOCK_TOLERANCE`.
        at_end: Just after the interval's end.
    """

    def __init__(self, rows: pd.DataFrame, site: Site) -> None:
        start = rows["start"].to_numpy()
        end = rows["end"].to_numpy()
        step = SUN_STEP // MICROSECOND
        tolerance = CLOCK_TOLERANCE // MICROSECOND
        first = (start.min() - tolerance) // step * step
        edges = np.arange(first, end.max() + tolerance + step, step)
        sun = daylight(site, pd.to_datetime(edges, unit="us", utc=True))
        energy = np.r_[0, np.cumsum(sun.extraterrestrial)] * step

        def mean(start: np.ndarray, end: np.ndarray) -> np.ndarray:
            return (np.interp(end, edges, energy) - np.interp(start, edges, energy)) / (end - start)

        shifted = np.array([mean(start + by, end + by) for by in (-tolerance, 0, tolerance)])
        self.mean = shifted[1]
        self.most = shifted.max(axis=0)
        self.least = shifted.min(axis=0)
        self.at_end = mean(end, end + step)


def screen_runs(rows: pd.DataFrame, variables: list[str], site: Site) -> Screening:
    """Judge each run. One that arrives in parts is judged part by part.

    Args:
        rows: As `to_intervals` gives them.
        variables: The columns that hold weather.
    """
    sun = Sunlight(rows, site)
    ghi = rows["ghi"].to_numpy()
    run = rows.groupby(["series", "issue_time", "available_time"]).ngroup().to_numpy()

    too_high = ghi > MAX_CLEARNESS * sun.most + NIGHT_NOISE
    lowest = np.where(sun.least > BROAD_DAYLIGHT, MIN_CLEARNESS * sun.least, -NIGHT_NOISE)
    too_low = ghi < lowest
    impossible = pd.DataFrame({name: _beyond_limits(rows[name], name) for name in variables})
    impossible["ghi"] = too_high | too_low

    def count(chosen: np.ndarray) -> np.ndarray:
        return np.bincount(run, chosen)

    tolerated = np.maximum(MAX_IMPOSSIBLE_SHARE * count(sun.least > BROAD_DAYLIGHT), 1)
    is_bad = count(too_high | too_low) > tolerated
    is_sound = ~is_bad[run] & ~too_high & ~too_low & ~np.isnan(ghi)
    ratio = _ratio_to_run_before(rows, run, is_sound & (sun.least > BROAD_DAYLIGHT))
    above_clear_sky = count(ghi > CLEAR_SKY_CLEARNESS * sun.most + NIGHT_NOISE) > 0
    faults = {
        LIGHT_AT_NIGHT: is_bad & (count(too_high & (sun.most == 0)) > 0),
        TOO_BRIGHT: is_bad & (count(too_high) > count(too_low)),
        TOO_DARK: is_bad,
        RISEN: (ratio > MAX_RISE) & above_clear_sky,
        FALLEN: ratio < MAX_FALL,
    }
    first_fault = np.select(list(faults.values()), range(1, len(faults) + 1))
    run_fault = pd.Categorical.from_codes(first_fault[run], pd.Index(["", *faults]))
    return Screening(rows, pd.Series(run_fault, rows.index), impossible)


def _beyond_limits(values: pd.Series, name: str) -> pd.Series:
    low, high = VARIABLES[name].limits if name in VARIABLES else (-MAX_NUMBER, MAX_NUMBER)
    return (values < low) | (values > high)


def _ratio_to_run_before(rows: pd.DataFrame, run: np.ndarray, compared: np.ndarray) -> np.ndarray:
    """Each run's GHI over the earlier runs' for the same intervals. NaN if they share too few.

    Args:
        run: The number of each row's run.
        compared: The rows that may be compared.
    """
    arrived = rows[["start", "end", "available_time", "issue_time", "ghi"]].assign(run=run)
    arrived = arrived[compared].sort_values(["available_time", "issue_time"], kind="stable")
    before = arrived.groupby(["start", "end"])[["issue_time", "ghi"]].shift()
    is_shared = arrived["issue_time"] - before["issue_time"] <= MAX_RUN_DISTANCE // MICROSECOND

    def total(values: pd.Series) -> np.ndarray:
        return np.bincount(arrived["run"][is_shared], values[is_shared], minlength=run.max() + 1)

    is_enough = total(is_shared) >= MIN_SHARED_INTERVALS
    return total(arrived["ghi"]) / np.where(is_enough, total(before["ghi"]), np.nan)


def _in_words(time: int) -> str:
    return f"{pd.Timestamp(time, unit='us'):%Y-%m-%d %H:%M}"
