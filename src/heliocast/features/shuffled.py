"""A timeline's features with one group of inputs shuffled, which shows how much that group matters.

Measurements and weather forecasts are shuffled by whole days, among days of about the same month.
So each day keeps its course and its season, and every feature made from them changes with them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from heliocast.core.clock import DAY
from heliocast.core.sun import clear_sky_index
from heliocast.features.inside import INSIDE
from heliocast.features.known_ahead import TYPICAL_INDEX
from heliocast.features.named import Features
from heliocast.features.nearby import NEARBY
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.running import carry_forward
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline

DAYS_TOGETHER = 30  # at most so many consecutive days change places with each other
# Two groups among the features of `Context`.
SUN = ("clear sky", "sun height", "time of day", "season")
LAST_DAYS = (
    *("mean 1d", "mean 3d", "mean 10d", "variability 1d", "variability 3d", "max 1d"),
    *("usual index", "highest index"),
)

Shuffle = Callable[[Timeline, Task, np.random.Generator], FeatureStore]


def input_groups(timeline: Timeline, task: Task) -> dict[str, Shuffle]:
    """Each group of the timeline's inputs by name, with the function that shuffles it."""
    groups: dict[str, Shuffle] = {
        "measurements": _shuffle_measurements,
        "last days": partial(_shuffle_context, LAST_DAYS),
        "sun": partial(_shuffle_context, SUN),
    }
    columns: dict[str, list[str]] = {}
    for column in map(str, timeline.inputs):
        columns.setdefault(_group_of(column), []).append(column)
    groups |= {name: partial(_shuffle_columns, each) for name, each in columns.items()}

    if task.nwp:
        variables = ["ghi", *map(str, timeline.runs.variables)]
        groups["nwp"] = partial(_shuffle_nwp, variables)
        if len(variables) > 1:
            groups |= {f"nwp: {name}": partial(_shuffle_nwp, [name]) for name in variables}
    return groups


def _group_of(column: str) -> str:
    if column in INSIDE:
        return "inside"
    if column in NEARBY:
        return "nearby"
    name = column.partition("=")[0]  # a column of text has an input for each category
    return f"past: {name}"


def _shuffle_measurements(timeline: Timeline, task: Task, rng: np.random.Generator) -> FeatureStore:
    """Gaps stay where they are, so that the fallback answers no more often."""
    index = _filled_index(timeline.measured, timeline.clear_sky, timeline, task)
    shuffled = index[_rows_of_other_days(timeline, task, rng)] * timeline.clear_sky
    measured = np.where(np.isnan(timeline.measured), np.nan, shuffled)
    return FeatureStore(replace(timeline, measured=measured), task)


def _shuffle_columns(
    columns: Sequence[str], timeline: Timeline, task: Task, rng: np.random.Generator
) -> FeatureStore:
    others = _rows_of_other_days(timeline, task, rng)
    shuffled = {name: timeline.inputs[name].to_numpy()[others] for name in columns}
    return FeatureStore(replace(timeline, inputs=timeline.inputs.assign(**shuffled)), task)


def _shuffle_nwp(
    variables: Sequence[str], timeline: Timeline, task: Task, rng: np.random.Generator
) -> FeatureStore:
    """Every run's forecast of an interval becomes the last forecast of another day's."""
    runs = timeline.runs
    latest = runs.as_of(timeline.start, timeline.slot)
    rows = timeline.slot.searchsorted(runs.slots).clip(max=len(timeline) - 1)
    others = _rows_of_other_days(timeline, task, rng)[rows]
    is_entry = timeline.slot[rows] == runs.slots

    def moved(values: np.ndarray, clear_sky: np.ndarray) -> np.ndarray:
        index = _filled_index(
            np.where(latest < 0, np.nan, values[latest]), clear_sky, timeline, task
        )
        return np.where(is_entry, index[others] * clear_sky[rows], values)

    if "ghi" in variables:
        value = moved(runs.value, timeline.clear_sky)
        runs = replace(runs, value=value, ghi=moved(runs.ghi, timeline.clear_ghi))
    entries = np.where(is_entry, latest[others], -1)
    shuffled = {
        name: runs.variables[name].to_numpy()[entries] for name in variables if name != "ghi"
    }
    runs = replace(runs, variables=runs.variables.assign(**shuffled))
    return FeatureStore(replace(timeline, runs=runs), task)


def _shuffle_context(
    names: Sequence[str], timeline: Timeline, task: Task, rng: np.random.Generator
) -> FeatureStore:
    """These features follow the season, so they are shuffled over all of a site's rows."""
    others = np.arange(len(timeline))
    for site in np.unique(timeline.site):
        for is_sunlit in (False, True):
            rows = np.flatnonzero((timeline.site == site) & (timeline.sunlit == is_sunlit))
            others[rows] = rng.permutation(rows)

    def shuffled(features: Features) -> Features:
        values = np.where(np.isin(features.names, names), features.values[others], features.values)
        return Features(features.names, values)

    store = FeatureStore(timeline, task)
    store.context.recent = shuffled(store.context.recent)
    store.context.ahead = shuffled(store.context.ahead)
    return store


def _rows_of_other_days(timeline: Timeline, task: Task, rng: np.random.Generator) -> np.ndarray:
    """For each row, the one at the same site and time of day that takes its place."""
    others = np.arange(len(timeline))
    for site in np.unique(timeline.site):
        rows = np.flatnonzero(timeline.site == site)
        day = timeline.day[rows] - timeline.day[rows].min()
        measured_days = np.unique(day[np.isfinite(timeline.index[rows])])
        other_day = np.arange(day.max() + 1)
        for days in np.array_split(measured_days, ceil(len(measured_days) / DAYS_TOGETHER) or 1):
            ring = rng.permutation(days)
            other_day[ring] = np.roll(ring, 1)  # so that no day stays in its place
        shift = (other_day[day] - day) * task.steps_in(DAY)
        others[rows] = (rows + shift).clip(rows[0], rows[-1])
    return others


def _filled_index(
    values: np.ndarray, clear_sky: np.ndarray, timeline: Timeline, task: Task
) -> np.ndarray:
    """The clear-sky index of `values`, with the last one in each gap and under a low sun."""
    index = clear_sky_index(values, clear_sky, timeline.sunlit & (clear_sky > 0))
    return carry_forward(index, task.steps_in(DAY), TYPICAL_INDEX)
