"""What is to be forecast."""

from collections.abc import Mapping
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
)
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Positive, check

DEFAULT_HORIZON = 3 * HOUR
MOST_LEADS = 1500
MOST_QUANTILES = 99


@dataclass(frozen=True)
class Task:
    """The step, the leads and the quantiles. Clock times are minutes after local midnight."""

    step_seconds: int
    leads: int
    issue_at: int | None = None
    hours: tuple[int, int] | None = None
    quantiles: tuple[float, ...] = ()
    night_zenith: float | None = None  # intervals with a lower sun are left out of the lags

    @cached_property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(seconds=self.step_seconds)

    @property
    def daily(self) -> bool:
        return self.step >= DAY

    def steps_in(self, duration: pd.Timedelta) -> int:
        return ceil(duration / self.step)

    def within_hours(self, clock: np.ndarray) -> np.ndarray:
        if self.hours is None or self.hours == (0, 1440):
            return np.ones(clock.shape, dtype=bool)
        first, last = self.hours
        return (clock - first) % 1440 <= (last - first) % 1440

    @cached_property
    def season(self) -> int:
        """The number of intervals that a day adds to the lags."""
        if self.night_zenith is not None:
            raise HeliocastError(
                "This model needs days of equal length. Set model.night=keep or model.night=clock."
            )
        if self.hours is None:
            return self.steps_in(DAY)
        return int(self.within_hours(np.arange(0, 1440, self.step / MINUTE)).sum())

    @cached_property
    def kept_leads(self) -> int:
        """The most leads of one forecast that can fall within `hours`."""
        if self.hours is None or self.night_zenith is not None:
            return self.leads
        days, rest = divmod(self.leads, self.steps_in(DAY))
        return days * self.season + min(rest, self.season)


def parse_task(settings: Mapping[str, Any], step: pd.Timedelta) -> Task:
    """The task that the keys `horizon`, `issue_at`, `hours` and `quantiles` describe."""
    issue_at, hours = settings.get("issue_at"), settings.get("hours")
    if step >= DAY and (issue_at is not None or hours is not None):
        raise HeliocastError(
            "Daily totals are forecast at local midnight, for whole days. "
            "Set issue_at=null and hours=null, or use finer data."
        )
    task = Task(
        step_seconds=round(step.total_seconds()),
        leads=_count_leads(settings.get("horizon"), step),
        issue_at=None if issue_at is None else parse_clock_time(issue_at, "issue_at") % 1440,
        hours=_parse_hours(hours),
        quantiles=_parse_quantiles(settings.get("quantiles")),
    )
    if task.season == 0:
        raise HeliocastError(f"No interval ends within hours={hours}. Widen it.")
    return task


def _count_leads(horizon: Any, step: pd.Timedelta) -> int:
    if horizon is None:
        return min(max(DEFAULT_HORIZON // step, 1), MOST_LEADS)
    leads, rest = divmod(parse_duration(horizon, "horizon"), step)
    if rest:
        raise HeliocastError(
            f"horizon={horizon} is not a multiple of the step, {format_duration(step)}. "
            f"Use horizon={format_duration((leads + 1) * step)}, or change data.step."
        )
    if leads > MOST_LEADS:
        raise HeliocastError(
            f"horizon={horizon} is {leads:,} steps ahead, and the limit is {MOST_LEADS:,}. "
            "Shorten it, or choose a coarser data.step."
        )
    return leads


def _parse_hours(hours: Any) -> tuple[int, int] | None:
    if hours is None:
        return None
    if not isinstance(hours, list | tuple) or len(hours) != 2:
        raise HeliocastError(f"hours={hours} is not a pair. Write hours=['08:00','17:00'].")
    return parse_clock_time(hours[0], "hours"), parse_clock_time(hours[1], "hours")


def _parse_quantiles(levels: Any) -> tuple[float, ...]:
    check("quantiles", levels, list[Positive] | None)
    levels = sorted(set(levels or ()))
    if len(levels) > MOST_QUANTILES or any(level >= 1 for level in levels):
        raise HeliocastError(
            f"quantiles takes up to {MOST_QUANTILES} fractions between 0 and 1, "
            "such as quantiles=[0.1,0.5,0.9]."
        )
    return tuple(levels)
