"""The forecasting task: at what step, how far ahead, when, and with which quantiles.

`parse_task` reads it from `horizon`, `issue_at`, `hours`, `quantiles` and `nearby`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import (
    DAY,
    HOUR,
    MINUTE,
    format_duration,
    parse_clock_time,
    parse_duration,
    to_wall,
)
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Positive, check
from heliocast.data.site_data import SiteData

DEFAULT_HORIZON = 3 * HOUR
KM_PER_UNIT = {"km": 1.0, "m": 0.001}
MAX_LEADS = 1500
MAX_QUANTILES = 99
MINUTES_PER_DAY = 1440
TOMORROW = "tomorrow"  # the horizon that stands for the next local day


@dataclass(frozen=True)
class Task:
    """What is to be forecast. Clock times are minutes after local midnight.

    Attributes:
        step_seconds: The length of an interval.
        leads: The number of intervals in a forecast.
        issue_at: The clock time of the one forecast a day, or None for one at every step.
        hours: Only intervals that end between these clock times are forecast and used as lags.
        quantiles: The levels to forecast beside the mean, rising, between 0 and 1.
        night_zenith: Intervals with a lower sun are left out of the lags. In degrees.
        tomorrow: Of the leads, only those of the next local day are forecast.
        delay: The number of intervals that are over at an issue time, but have not arrived yet.
        phase: The clock time of the day's first interval edge.
        nwp: Whether there are weather forecasts to use.
        nearby_km: The other sites within this distance are inputs. With 0, none is.
    """

    step_seconds: int
    leads: int
    issue_at: int | None = None
    hours: tuple[int, int] | None = None
    quantiles: tuple[float, ...] = ()
    night_zenith: float | None = None
    tomorrow: bool = False
    delay: int = 0
    phase: float = 0
    nwp: bool = False
    nearby_km: float = 0

    @cached_property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(seconds=self.step_seconds)

    @property
    def daily(self) -> bool:
        """Whether the intervals are whole days."""
        return self.step >= DAY

    @property
    def span(self) -> int:
        """The intervals from the last one that is measured to the last one that is forecast."""
        return self.delay + self.leads

    @property
    def steps(self) -> np.ndarray:
        """For each lead, how many intervals it lies after the last one that is measured."""
        return np.arange(self.delay + 1, self.span + 1)

    def steps_in(self, duration: pd.Timedelta) -> int:
        """The number of intervals that cover `duration`, rounded up."""
        return ceil(duration / self.step)

    def within_hours(self, clock: np.ndarray) -> np.ndarray:
        """A mask of the clock times that lie within `hours`, which may run over midnight."""
        if self.hours is None or self.hours == (0, MINUTES_PER_DAY):
            return np.ones(clock.shape, dtype=bool)
        first, last = self.hours
        return (clock - first) % MINUTES_PER_DAY <= (last - first) % MINUTES_PER_DAY

    @cached_property
    def season(self) -> int:
        """The length of the daily cycle: the number of a day's intervals within `hours`."""
        if self.night_zenith is not None:
            raise HeliocastError(
                "This model needs days of equal length. Set model.night=keep or model.night=clock."
            )
        if self.hours is None:
            return self.steps_in(DAY)
        interval_ends = np.arange(self.phase, MINUTES_PER_DAY, self.step / MINUTE)
        return int(self.within_hours(interval_ends).sum())

    @cached_property
    def kept_leads(self) -> int:
        """The most intervals of one forecast's span that can fall within `hours`."""
        if self.hours is None or self.night_zenith is not None:
            return self.span
        days, rest = divmod(self.span, self.steps_in(DAY))
        return days * self.season + min(rest, self.season)


def parse_task(settings: Mapping[str, Any], sites: Sequence[SiteData]) -> Task:
    """The task that `horizon`, `quantiles` and the like describe, for these sites.

    The sites give the step, the delay, and whether there are weather forecasts.
    """
    step = sites[0].step
    horizon = settings.get("horizon")
    issue_at = settings.get("issue_at")
    hours = settings.get("hours")
    if step >= DAY and (issue_at is not None or hours is not None):
        raise HeliocastError(
            "Daily totals are forecast at local midnight, for whole days. "
            "Set issue_at=null and hours=null, or use finer data."
        )
    if issue_at is not None:
        issue_at = parse_clock_time(issue_at, "issue_at") % MINUTES_PER_DAY
    tomorrow = str(horizon).lower() == TOMORROW
    if tomorrow:
        horizon = _horizon_for_tomorrow(issue_at, step)
    delays = [parse_duration(site.source.delay or 0, "data.delay", zero=True) for site in sites]
    first_edge = to_wall(sites[0].grid.edges(0, 0), sites[0].site.local_timezone)[0]
    since_midnight = first_edge - first_edge.normalize()
    task = Task(
        step_seconds=round(step.total_seconds()),
        leads=_count_leads(horizon, step),
        issue_at=issue_at,
        hours=_parse_hours(hours),
        quantiles=_parse_quantiles(settings.get("quantiles")),
        tomorrow=tomorrow,
        delay=ceil(max(delays) / step),
        phase=since_midnight % step / MINUTE,
        nwp=any(site.nwp is not None for site in sites),
        nearby_km=_parse_distance(settings.get("nearby")),
    )
    if task.season == 0:
        raise HeliocastError(f"No interval ends within hours={hours}. Widen it.")
    return task


def _horizon_for_tomorrow(issue_at: int | None, step: pd.Timedelta) -> str:
    """A horizon that always holds the next local day, although the clocks may go back."""
    if issue_at is None:
        advice = "use horizon=2d" if step >= DAY else "add one, such as issue_at=11:00"
        raise HeliocastError(f"horizon={TOMORROW} needs a time of day to issue at: {advice}.")
    until_tomorrow_ends = 2 * DAY + HOUR - issue_at * MINUTE
    leads = ceil(until_tomorrow_ends / step) + 1  # issue_at may fall inside an interval
    return format_duration(leads * step)


def _count_leads(horizon: Any, step: pd.Timedelta) -> int:
    """The number of intervals in the horizon that the user gave, or in the default one."""
    if horizon is None:
        return min(max(DEFAULT_HORIZON // step, 1), MAX_LEADS)
    leads, rest = divmod(parse_duration(horizon, "horizon"), step)
    if rest:
        raise HeliocastError(
            f"horizon={horizon} is not a multiple of the step, {format_duration(step)}. "
            f"Use horizon={format_duration((leads + 1) * step)}, or change data.step."
        )
    if leads > MAX_LEADS:
        raise HeliocastError(
            f"horizon={horizon} is {leads:,} steps ahead, and the limit is {MAX_LEADS:,}. "
            "Shorten it, or choose a coarser data.step."
        )
    return leads


def _parse_hours(hours: Any) -> tuple[int, int] | None:
    if hours is None:
        return None
    if not isinstance(hours, list | tuple) or len(hours) != 2:
        raise HeliocastError(f"hours={hours} is not a pair. Write hours=['08:00','17:00'].")
    return parse_clock_time(hours[0], "hours"), parse_clock_time(hours[1], "hours")


def _parse_distance(distance: Any) -> float:
    """The key `nearby` in km, or 0 if it is not set."""
    if distance is None:
        return 0
    match = re.fullmatch(r"(\d{1,8}(?:\.\d+)?)\s*(km|m)", str(distance).strip().lower())
    if not match or not float(match[1]):
        raise HeliocastError(
            f"nearby={distance} is not a distance. Give a positive number with its unit, km or m, "
            "such as nearby=200km."
        )
    return float(match[1]) * KM_PER_UNIT[match[2]]


def _parse_quantiles(levels: Any) -> tuple[float, ...]:
    check("quantiles", levels, list[Positive] | None)
    levels = sorted(set(levels or ()))
    if len(levels) > MAX_QUANTILES or any(level >= 1 for level in levels):
        raise HeliocastError(
            f"quantiles takes up to {MAX_QUANTILES} fractions between 0 and 1, "
            "such as quantiles=[0.1,0.5,0.9]."
        )
    return tuple(levels)
