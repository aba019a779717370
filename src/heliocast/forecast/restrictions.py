"""Holds forecasts to what the plant may deliver: its inverter's limit, and `data.events`.

Models forecast what the whole plant could give, and this comes last.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from heliocast.data.events import Effect, effect_of
from heliocast.features.issue_times import future_rows
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline


def restricted_ahead(
    values: np.ndarray, timeline: Timeline, task: Task, issue_rows: np.ndarray
) -> np.ndarray:
    """Forecasts of shape (issue times, leads, outputs), under what is known at each issue time."""
    values = np.minimum(values, timeline.limit[issue_rows - task.delay, None, None])
    for here, effect in _effects_ahead(timeline, task, issue_rows):
        values[here] = effect.on(values[here])
    return values


def available_ahead(timeline: Timeline, task: Task, issue_rows: np.ndarray) -> np.ndarray:
    """The share of the plant that the known events leave working, shape (issue times, leads)."""
    available = np.ones((len(issue_rows), task.leads))
    for here, effect in _effects_ahead(timeline, task, issue_rows):
        available[here] = effect.available
    return available


def _effects_ahead(
    timeline: Timeline, task: Task, issue_rows: np.ndarray
) -> Iterator[tuple[np.ndarray, Effect]]:
    """For each site with events: a mask of its issue times, and the effect on their leads."""
    for site, events in timeline.events.items():
        here = timeline.site[issue_rows] == site
        future = future_rows(task, issue_rows[here])
        issue_times = timeline.end[issue_rows[here], None]
        yield here, effect_of(events, timeline.start[future], timeline.end[future], issue_times)


def restricted_past(
    values: np.ndarray, timeline: Timeline, task: Task, rows: np.ndarray
) -> np.ndarray:
    """As `restricted_ahead`, for estimates of `rows` that are over, of shape (rows, outputs)."""
    values = np.minimum(values, timeline.limit[(rows - task.delay).clip(0), None])
    for site, events in timeline.events.items():
        here = timeline.site[rows] == site
        effect = effect_of(events, timeline.start[rows[here]], timeline.end[rows[here]])
        values[here] = effect.on(values[here])
    return values


def for_scoring(timeline: Timeline) -> Timeline:
    """The timeline with `observed` as the meter read it during events, which forecasts allow for.

    A row that `data.curtailed` marks gets no observation, since forecasts do not allow for that.
    """
    if not (timeline.events or timeline.curtailed.any()):
        return timeline
    observed = np.where(timeline.curtailed, np.nan, timeline.observed)
    for site, events in timeline.events.items():
        rows = np.flatnonzero((timeline.site == site) & ~timeline.dark)
        ever = events["known_at"].max().to_datetime64()
        effect = effect_of(events, timeline.start[rows], timeline.end[rows], ever)
        during = rows[effect.applies]
        observed[during] = timeline.counted[during]
    return replace(timeline, observed=observed)


def without_events(timeline: Timeline) -> Timeline:
    """The timeline of the plant as models learn it: without planned events or curtailment."""
    counted = np.where(timeline.curtailed, timeline.observed, timeline.metered)
    return replace(timeline, counted=counted, events={})
