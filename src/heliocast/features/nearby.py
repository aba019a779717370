"""`nearby=`: what the other sites have just measured, as inputs of a site's forecast.

Neighbours often see a cloud first, and together they tell a passing cloud from a change of the
weather. Their clear-sky indices are reduced to a few weighted means, so a model has the same inputs
in a fleet of any size. Each feature is zero where no neighbour has a recent index.

Saved models depend on these features and their scaling, so a change needs a new setting.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.sun import Site
from heliocast.features.known_ahead import INDEX_SPREAD, TYPICAL_INDEX
from heliocast.features.running import carry_forward, running_means, shifted
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline

EARTH_RADIUS = 6371.0  # km
# For each mean, the distance at which a weight has fallen by a factor of e, as a share of `nearby`.
REACHES = {"close": 1 / 32, "middle": 1 / 8, "wide": 0.4}
# Four more means favour the sites in one direction each, in degrees, since clouds come from a side.
BEARINGS = {"north": 0, "east": 90, "south": 180, "west": 270}
MEANS = (*REACHES, *BEARINGS)
# What is given of each mean:
#   gap        how far it lies above the site's own last index
#   change     how it moved in the last step
#   trend      how far it lies above its level of the last hour
#   support    how much weight has reported, from 0 for none to 1
QUANTITIES = ("gap", "change", "trend", "support")
NEARBY = [f"nearby:{mean} {quantity}" for quantity in QUANTITIES for mean in MEANS]

OWN_WEIGHT = 0.05  # the site's own weight in each mean, where a neighbour next door weighs 1
MIN_INDEX = 0.02  # no cloud is darker: such a neighbour is down, or under snow
MAX_INDEX = 1.4
MAX_AGE = 30 * MINUTE  # a neighbour's last value stands in for missing ones for this long
DELAY_FADE = HOUR  # a neighbour that reports this much later than another weighs 1/e as much
MOVE_GAIN = 8  # brings the changes of a mean index to about unit scale


class Neighbour(NamedTuple):
    """One site of a fleet. `delay` is how long after an interval its measurement arrives."""

    site: Site
    timeline: Timeline
    delay: pd.Timedelta


def with_neighbours(
    sites: Sequence[Neighbour], fleet: Sequence[Neighbour], task: Task
) -> Iterator[Timeline]:
    """The timeline of each of `sites`, with the columns `NEARBY` among its inputs.

    Like any input, a row is known from its end plus the task's delay. It holds what each neighbour
    has delivered by then, which is more if that neighbour's own delay is shorter.

    Args:
        fleet: All the sites that may be neighbours. It may hold `sites` themselves.
    """
    if not task.nearby_km:
        yield from (each.timeline for each in sites)
        return
    readings = np.zeros(0)
    read_for = np.zeros(0, dtype="datetime64[us]")
    for each in sites:
        timeline = each.timeline
        if not np.array_equal(timeline.end, read_for):  # most fleets share one grid
            read_for = timeline.end
            readings = _readings(fleet, timeline.end, task)
        features = _features(timeline, _weights(each.site, fleet, task), readings, task)
        yield replace(timeline, inputs=pd.concat([timeline.inputs, features], axis=1))


def distances(site: Site, others: Sequence[Site]) -> np.ndarray:
    """The great-circle distance from `site` to each of the others, in km."""
    return _distances_and_bearings(site, others)[0]


def neighbours_of(site: Site, fleet: Sequence[Site], task: Task) -> list[Site]:
    """The fleet's other sites that lie within `nearby`."""
    if not task.nearby_km:
        return []
    is_near = distances(site, fleet) <= task.nearby_km
    near = [other for other, chosen in zip(fleet, is_near, strict=True) if chosen]
    return [other for other in near if other.name != site.name]


def has_reported(neighbour: Neighbour, issue_time: pd.Timestamp, task: Task) -> bool:
    """Whether a neighbour has delivered the index due by then. Under a low sun, none is due."""
    timeline = neighbour.timeline
    row = timeline.row_ending(issue_time - neighbour.delay)
    return not timeline.sunlit[row] or bool(np.isfinite(_usable_index(timeline, task)[row]))


def _usable_index(timeline: Timeline, task: Task) -> np.ndarray:
    """A site's clear-sky index for its neighbours: short gaps filled, and NaN where it is down."""
    index = np.where(timeline.index >= MIN_INDEX, timeline.index.clip(max=MAX_INDEX), np.nan)
    return carry_forward(index, task.steps_in(MAX_AGE), np.nan)


def _readings(fleet: Sequence[Neighbour], ends: np.ndarray, task: Task) -> np.ndarray:
    """What each site has delivered by the time when the rows that end at `ends` are known.

    Returns:
        Shape (4, sites, rows): 1 where there is an index, the index, its last change and its
        trend. All are zero where there is none.
    """
    known_at = ends + (task.delay * task.step).to_timedelta64()
    last_hour = {"hour": max(task.steps_in(HOUR), 3)}
    readings = np.zeros((4, len(fleet), len(ends)), dtype=np.float32)
    for number, (_, timeline, delay) in enumerate(fleet):
        index = _usable_index(timeline, task)
        change = index - shifted(index, 1)
        trend = index - running_means(index, np.ones(len(index)), last_hour)["hour"]
        columns = np.nan_to_num([np.isfinite(index), index, change, trend])
        rows = timeline.end.searchsorted(known_at - delay.to_timedelta64(), "right") - 1
        readings[:, number] = np.where(rows >= 0, columns[:, rows], 0)
    return readings


def _weights(site: Site, fleet: Sequence[Neighbour], task: Task) -> np.ndarray:
    """The weight of each site of the fleet in each of `MEANS`, shape (means, sites)."""
    places = [each.site for each in fleet]
    distance, bearing = _distances_and_bearings(site, places)
    weights = {
        name: np.exp(-distance / (share * task.nearby_km)) for name, share in REACHES.items()
    }
    for name, direction in BEARINGS.items():
        facing = np.cos(bearing - np.radians(direction)).clip(0)
        # A site next door lies on no side.
        weights[name] = facing * (weights["wide"] - weights["close"])

    names = {other.name for other in neighbours_of(site, places, task)}
    is_neighbour = np.array([place.name in names for place in places], dtype=bool)
    delays = np.array([each.delay / max(DELAY_FADE, task.step) for each in fleet])
    lateness = (delays - delays[is_neighbour].min(initial=np.inf)).clip(0)
    usable = np.where(is_neighbour, np.exp(-lateness), 0)
    return (np.array(list(weights.values())) * usable).astype(np.float32)


def _features(
    timeline: Timeline, weights: np.ndarray, readings: np.ndarray, task: Task
) -> pd.DataFrame:
    """The columns `NEARBY` of one site, from what `_weights` and `_readings` give."""
    reported, index, change, trend = weights @ readings  # weighted sums, each (means, rows)
    total_weight = reported + OWN_WEIGHT
    own_index = carry_forward(timeline.index, task.steps_in(DAY), TYPICAL_INDEX)
    quantities = [
        (index - reported * own_index) / total_weight / INDEX_SPREAD,
        MOVE_GAIN * change / total_weight,
        MOVE_GAIN * trend / total_weight,
        reported / (reported + 1),
    ]
    return pd.DataFrame(np.vstack(quantities, dtype=np.float32).T, columns=NEARBY)


def _distances_and_bearings(site: Site, others: Sequence[Site]) -> tuple[np.ndarray, np.ndarray]:
    """From `site` to each of the others: km on a great circle, and radians east of north."""
    here = np.radians(site.latitude)
    there = np.radians([other.latitude for other in others])
    eastward = np.radians([other.longitude - site.longitude for other in others])
    east = np.cos(there) * np.sin(eastward)
    north = np.cos(here) * np.sin(there) - np.sin(here) * np.cos(there) * np.cos(eastward)
    up = np.sin(here) * np.sin(there) + np.cos(here) * np.cos(there) * np.cos(eastward)
    return EARTH_RADIUS * np.arctan2(np.hypot(east, north), up), np.arctan2(east, north)
