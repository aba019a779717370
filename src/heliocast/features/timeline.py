"""Measurements, weather forecasts and the sun, side by side in flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, Period
from heliocast.core.sun import clear_sky_index
from heliocast.data.plant.curve import clear_sky_power, plant_response
from heliocast.data.site_data import HINDSIGHT, Measurements
from heliocast.features.inside import inside_intervals
from heliocast.features.known_ahead import (
    LOW_CLEAR_SKY,
    LOW_SUN_ZENITH,
    KnownAhead,
    sun_and_calendar,
)
from heliocast.features.running import age_of_last
from heliocast.features.runs import Runs, build_runs, join_runs, offsets_around
from heliocast.features.task import Task


@dataclass(frozen=True, eq=False)
class Timeline(KnownAhead):
    """A row for each interval of each site, with every input by the time from which it is known.

    What `KnownAhead` holds is always known. `measured` and `inputs` are known from the interval's
    end plus the task's delay. `runs` are known as `Runs.as_of` says.

    Every site's rows are padded with unmeasured ones, a model's history before and its horizon
    after, so that a window is plain indexing and never reaches another site.
    """

    covered: np.ndarray  # the end lies within the span of the site's file
    measured: np.ndarray  # the input: checked on earlier data alone, and zero in the dark
    observed: np.ndarray  # checked with hindsight
    inputs: pd.DataFrame  # the data.past columns, and what a finer file shows inside an interval
    slot: np.ndarray  # the row's number in `runs`
    runs: Runs

    @cached_property
    def known_ahead(self) -> KnownAhead:
        return KnownAhead(**{field.name: getattr(self, field.name) for field in fields(KnownAhead)})

    @cached_property
    def index(self) -> np.ndarray:
        """The clear-sky index of the input; NaN where it is missing or the sun is low."""
        return self.index_of(self.measured)

    def index_of(self, values: np.ndarray) -> np.ndarray:
        return clear_sky_index(values, self.clear_sky, self.sunlit)

    @cached_property
    def target(self) -> np.ndarray:
        """What models learn: `observed`, and zero in the night after a measured day."""
        measured = np.isfinite(self.observed) & ~self.dark
        night = np.where(age_of_last(measured) <= DAY // self.step, 0, np.nan)
        return np.where(self.dark, night, self.observed.clip(0))

    @cached_property
    def latest_nwp(self) -> np.ndarray:
        """The weather forecast of each row that was in hand when the interval began."""
        return self.runs.value[self.runs.as_of(self.start, self.slot)]

    def row_ending(self, instant: pd.Timestamp) -> int:
        """The last row that ends by then, in a timeline of one site."""
        return int(self.end.searchsorted(instant.to_datetime64(), "right")) - 1

    def rows_within(self, period: Period) -> np.ndarray:
        """Which intervals lie wholly within the period."""
        start, end = (instant.to_datetime64() for instant in period)
        return (self.start >= start) & (self.end <= end)

    def known_within(self, period: Period, history: int, task: Task) -> "Timeline":
        """This period as it looked at its end, with nothing measured outside it."""
        # Two spare rows, because local days differ in length.
        before, after = ((rows + 2) * self.step for rows in (history, _padding(task)))
        near = self.rows_within(Period(period.start - before, period.end + after))
        part = replace(self, **{name: getattr(self, name)[near] for name in COLUMNS})
        within = part.rows_within(period)
        # Hindsight on the last days would draw on what came after them.
        settled = part.end <= (period.end - HINDSIGHT).to_datetime64()
        return replace(
            part,
            measured=np.where(within | part.dark, part.measured, np.nan),
            observed=np.where(within, np.where(settled, part.observed, part.measured), np.nan),
            inputs=part.inputs.where(np.broadcast_to(within[:, None], part.inputs.shape)),
        )


COLUMNS = [field.name for field in fields(Timeline) if field.type in (np.ndarray, pd.DataFrame)]


def build_timeline(
    measurements: Measurements, period: Period, history: int, task: Task, site_number: int = 0
) -> Timeline:
    """The rows needed to issue forecasts within `period`. Nothing after its end is measured."""
    grid, table, target = measurements.grid, measurements.table, measurements.target
    first, last = grid.floor(period.start) - history - 1, grid.floor(period.end)
    rows = pd.RangeIndex(first, last + _padding(task))
    model = "bird" if measurements.source.clear_sky == "bird" else "ineichen"
    sun = sun_and_calendar(measurements.site, grid, rows, model)
    clear_sky, missing, runs = _expected(measurements, rows, sun, task, site_number)
    # A tilted plane can be bright under a low sun.
    high = task.daily or target.is_power or sun["zenith"] < LOW_SUN_ZENITH

    def visible(columns: pd.DataFrame) -> pd.DataFrame:
        shown = columns.reset_index(drop=True).iloc[max(first, 0) : max(last, 0)]
        return shown.reindex(rows).reset_index(drop=True)

    measured, observed = visible(table[["value", "observed"]]).to_numpy(float).T / target.per_mille
    inside = inside_intervals(measurements, sun["start"], clear_sky, last - first)
    return Timeline(
        step=measurements.step,
        site=np.full(len(rows), site_number, dtype=np.int32),
        sunlit=high & (clear_sky > LOW_CLEAR_SKY),
        clear_sky=clear_sky,
        clear_sky_missing=missing,
        ceiling=np.where(sun["dark"], 0, target.ceiling(sun["extraterrestrial"])),
        is_power=target.is_power,
        covered=np.asarray((rows >= -1) & (rows < len(table))),
        measured=np.where(sun["dark"], 0, measured.clip(0)),
        observed=observed,
        inputs=pd.concat([visible(measurements.past), inside], axis=1),
        slot=np.arange(len(rows)),
        runs=runs,
        **sun,
    )


def join_timelines(timelines: Sequence[Timeline]) -> Timeline:
    if len(timelines) == 1:
        return timelines[0]
    names = list(dict.fromkeys(str(name) for timeline in timelines for name in timeline.inputs))
    inputs = pd.concat([named_inputs(each.inputs, names) for each in timelines], ignore_index=True)
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(timeline, name) for timeline in timelines])
        for name in set(COLUMNS) - {"inputs", "slot"}
    }
    offsets = np.cumsum([0, *map(len, timelines)]).tolist()
    runs = join_runs([timeline.runs for timeline in timelines], offsets[:-1])
    return replace(timelines[0], inputs=inputs, slot=np.arange(offsets[-1]), runs=runs, **arrays)


def named_inputs(inputs: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """These columns. A category that never occurs has a share of zero, where any was seen."""
    chosen = inputs.reindex(columns=list(names))
    for name in set(names) - set(inputs):
        siblings = [other for other in inputs if str(other).startswith(name.split("=")[0] + "=")]
        chosen[name] = inputs[siblings].sum(axis=1, min_count=1) * 0
    return chosen.astype(float)


def _padding(task: Task) -> int:
    """The horizon, the rest of the day in which it ends, and the weather forecast around it."""
    return task.leads + max(task.steps_in(DAY + HOUR), offsets_around(task).max() * task.nwp)


def _expected(
    measurements: Measurements,
    rows: pd.RangeIndex,
    sun: dict[str, np.ndarray],
    task: Task,
    site: int,
) -> tuple[np.ndarray, np.ndarray, Runs]:
    """The target under a clear sky, where its column is missing, and under the forecast weather."""
    target = measurements.target
    if not target.is_power:
        return *_clear_ghi(measurements, rows, sun), build_runs(measurements.nwp, sun, task, site)
    # A row's curve must be the same for every forecast of it, so it is as old as the earliest.
    arguments = measurements, rows.start, rows.stop, task.span
    if measurements.nwp is None:
        curve, runs = clear_sky_power(*arguments), build_runs(measurements.nwp, sun, task, site)
    else:
        response = plant_response(*arguments)
        curve = response.clear_sky
        runs = build_runs(measurements.nwp, sun, task, site, response.power)
    curve = np.where(sun["dark"], 0, curve / target.per_mille)
    return curve, np.zeros(len(rows), bool), replace(runs, value=runs.value / target.per_mille)


def _clear_ghi(
    measurements: Measurements, rows: pd.RangeIndex, sun: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    modelled, dark = sun["clear_ghi"], sun["dark"]
    if "clear_sky" not in measurements.table:
        return modelled, np.zeros(len(rows), dtype=bool)
    column = measurements.table["clear_sky"].reset_index(drop=True).reindex(rows).to_numpy(float)
    if measurements.clear_sky_ahead is not None:
        ahead = measurements.clear_sky_ahead.reindex(pd.DatetimeIndex(sun["end"], tz="UTC"))
        column = np.where(np.isnan(column), ahead.to_numpy(float), column)
    # Next to nothing under a high sun is a placeholder, or another unit.
    absent = ~(column >= np.where(modelled > 100, 0.05 * modelled, 0))
    return np.where(dark, 0, np.where(absent, modelled, column)), absent & ~dark
