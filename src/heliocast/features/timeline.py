"""The timeline: measurements, weather forecasts and the sun, side by side in flat arrays.

It has a row for each interval of each site, and everything that a model sees is taken from it.
The target, irradiance or power, is in thousandths of its peak ("per mille"): for GHI, W/m².
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, Period
from heliocast.core.sun import clear_sky_index
from heliocast.data.checks.flags import CURTAILED, FLAGS, STATE_FLAGS
from heliocast.data.plant.curve import INDICES, Response, power_by_index
from heliocast.data.plant.history import PlantHistory, usual_plant
from heliocast.data.plant.limit import power_limit
from heliocast.data.plant.state import capacity_of
from heliocast.data.site_data import HINDSIGHT, SiteData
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

BLOCK_ROWS = 80_000  # `Timeline.blocks` adds sites to a block until it has this many rows
LARGE_ROWS = 500_000  # a fit on a timeline of more rows takes care to need little memory
MAX_COPIED_SHARE = 0.75  # of a large timeline; a longer part of it shares the whole's arrays
SPARE_ROWS = 2  # at each end of a cut, because local days differ in length
# Where the modelled clear sky is bright, a data.clear_sky value far below it is a placeholder.
BRIGHT_CLEAR_SKY = 100  # W/m²
MIN_SHARE_OF_MODELLED = 0.05
CURTAILED_INDEX = 0.85  # the clear-sky index that is assumed while a plant is curtailed
MIN_CAPACITY = 0.1  # below this share of its usual output, a plant's meter says nothing of the sky


@dataclass(frozen=True, eq=False)
class Timeline(KnownAhead):
    """A row for each interval of each site, with all the inputs of a forecast.

    The inputs differ in when they become known. The sun and the calendar, in `KnownAhead`, always
    are. `measured` and `inputs` are known from the interval's end plus the task's delay. Weather
    `runs` are known as `Runs.as_of` says.

    Models see a plant as it usually is: `measured` is divided by the `capacity` that the plant had
    then, and the engine multiplies their forecasts by the capacity that it is expected to have.

    Each site's rows are padded with unmeasured ones: a model's history before them, and its
    horizon after. So a window is plain indexing, and never reaches into another site.
    """

    covered: np.ndarray  # the interval's end lies within the span of the site's file
    measured: np.ndarray  # the target as an input: checked on earlier data alone, 0 in the dark
    observed: np.ndarray  # the target to learn and to score: checked with hindsight
    metered: np.ndarray  # what the meter read, outages included: known like `measured`
    flagged: np.ndarray  # a true reading that `observed` omits: an outage or a changed output level
    plant: np.ndarray  # records of `history.PLANT`: the plant's state, known like `measured`
    counted: np.ndarray  # `metered`, but as it was read where events or curtailment explain it
    curtailed: np.ndarray  # the plant was curtailed, so `measured` and `observed` are estimates
    limit: np.ndarray  # the inverter's limit, or infinity: known like `measured`
    events: dict[int, pd.DataFrame]  # by site, as in `SiteData` but with the limits in per mille
    inputs: pd.DataFrame  # the data.past columns, and what a finer file shows inside an interval
    slot: np.ndarray  # the row's number in the whole timeline, by which `runs` finds it in a part
    runs: Runs

    @cached_property
    def known_ahead(self) -> KnownAhead:
        """The sun and the calendar alone, which a model may read at any row."""
        return KnownAhead(**{field.name: getattr(self, field.name) for field in fields(KnownAhead)})

    @cached_property
    def capacity(self) -> np.ndarray:
        """The share of its usual output that the plant could give in each row; 1 for GHI."""
        return _capacity(self.plant)

    @cached_property
    def index(self) -> np.ndarray:
        """The clear-sky index of `measured`; NaN where it is missing or the sun is low."""
        return self.index_of(self.measured)

    def index_of(self, values: np.ndarray) -> np.ndarray:
        """The clear-sky index of `values`, which has one for each row, per mille of the peak."""
        return clear_sky_index(values, self.clear_sky, self.sunlit)

    @cached_property
    def target(self) -> np.ndarray:
        """What models learn: `observed` at full capacity, and zero in the following night."""
        observed = np.where(self.capacity == 1, self.observed, np.nan)
        observed_by_day = np.isfinite(observed) & ~self.dark
        follows_measured_day = age_of_last(observed_by_day) <= DAY // self.step
        at_night = np.where(follows_measured_day, 0, np.nan)
        return np.where(self.dark, at_night, observed.clip(0))

    @cached_property
    def latest_nwp(self) -> np.ndarray:
        """Each row's weather forecast of the target, from the newest run as the interval began."""
        return self.runs.value[self.runs.as_of(self.start, self.slot)]

    def row_ending(self, instant: pd.Timestamp) -> int:
        """The last row that ends by then, in a timeline of one site."""
        return int(self.end.searchsorted(instant.to_datetime64(), "right")) - 1

    def rows_within(self, period: Period) -> np.ndarray:
        """A mask of the intervals that lie wholly within the period."""
        start = period.start.to_datetime64()
        end = period.end.to_datetime64()
        return (self.start >= start) & (self.end <= end)

    def blocks(self) -> Iterator[tuple[slice, "Timeline"]]:
        """The timeline in parts of whole sites, each with its rows. They share its arrays.

        Work that is done part by part needs no more memory for a fleet than for a few sites.
        """
        site_ends = [*(np.flatnonzero(np.diff(self.site)) + 1), len(self)]
        first = 0
        for end in site_ends:
            if end - first >= BLOCK_ROWS or end == len(self):
                yield slice(first, end), self._cut(slice(first, end))
                first = end

    def _cut(self, rows: slice | np.ndarray) -> "Timeline":
        return replace(self, **{name: getattr(self, name)[rows] for name in ROW_FIELDS})

    def known_within(self, period: Period, history: int, task: Task) -> "Timeline":
        """The period as it looked at its end, with nothing measured outside it.

        This is what a fit may see. The cut is padded with at least `history` rows before the
        period, and with at least the task's horizon after it.
        """
        padded = Period(
            period.start - (history + SPARE_ROWS) * self.step,
            period.end + (_rows_ahead(task) + SPARE_ROWS) * self.step,
        )
        kept = self.rows_within(padded)
        keeps_all = len(self) > LARGE_ROWS and kept.mean() > MAX_COPIED_SHARE
        cut = self._cut(slice(None) if keeps_all else kept)
        within = cut.rows_within(period)
        # `observed` was checked against later days, so the period's last days use `measured`.
        has_hindsight = cut.end <= (period.end - HINDSIGHT).to_datetime64()
        is_usual = (cut.capacity == 1) | cut.dark
        observed = np.where(has_hindsight, cut.observed, np.where(is_usual, cut.measured, np.nan))
        metered = np.where(within | cut.dark, cut.metered, np.nan)
        counted = metered  # they differ only with events or curtailment
        if not np.array_equal(cut.counted, cut.metered, equal_nan=True):
            counted = np.where(within | cut.dark, cut.counted, np.nan)
        return replace(
            cut,
            measured=np.where(within | cut.dark, cut.measured, np.nan),
            observed=np.where(within, observed, np.nan),
            metered=metered,
            counted=counted,
            flagged=within & np.where(has_hindsight, cut.flagged, ~is_usual),
            inputs=cut.inputs.where(np.broadcast_to(within[:, None], cut.inputs.shape)),
        )


# The fields that have a value for each row.
ROW_FIELDS = [field.name for field in fields(Timeline) if field.type in (np.ndarray, pd.DataFrame)]


def build_timeline(
    measurements: SiteData, period: Period, history: int, task: Task, site_number: int = 0
) -> Timeline:
    """One site's timeline, with the rows needed to issue forecasts within `period`.

    Args:
        measurements: The site's checked data. What lies after the period's end is left out.
        period: When forecasts will be issued.
        history: The number of rows that a forecast needs before its issue time.
        task: What is to be forecast, which sets the number of rows after the period.
        site_number: The site's number in the run.
    """
    grid = measurements.grid
    target = measurements.target
    # Rows are numbered as in the site's table, so those before its start are negative.
    first = grid.floor(period.start) - history - 1
    first_unmeasured = grid.floor(period.end)
    rows = pd.RangeIndex(first, first_unmeasured + _rows_ahead(task))

    clear_sky_model = "bird" if measurements.source.clear_sky == "bird" else "ineichen"
    sun = sun_and_calendar(measurements.site, grid, rows, clear_sky_model)
    if target.is_power:
        # Every forecast of a row must see one clear-sky curve: the one that its earliest one knew.
        plant_history = PlantHistory(measurements, rows.start, rows.stop, lag=task.span)
        clear_sky, runs = _plant_clear_sky_and_runs(plant_history, sun, task, site_number)
        plant = plant_history.by_row()
        clear_sky_missing = np.zeros(len(rows), dtype=bool)
    else:
        clear_sky, clear_sky_missing = _clear_sky_ghi(measurements, rows, sun)
        runs = build_runs(measurements.nwp, sun, task, site_number)
        plant = usual_plant(len(rows))
    sunlit = clear_sky > LOW_CLEAR_SKY
    if not (task.daily or target.is_power):  # a tilted plane can be bright under a low sun
        sunlit &= sun["zenith"] < LOW_SUN_ZENITH

    def on_rows(columns: pd.DataFrame) -> pd.DataFrame:
        """The table's columns on the timeline's rows, with NaN after the period."""
        known = columns.reset_index(drop=True).iloc[max(first, 0) : max(first_unmeasured, 0)]
        return known.reindex(rows).reset_index(drop=True)

    readings = on_rows(measurements.table[["value", "observed", "metered"]]).to_numpy(float)
    measured, observed, metered = readings.T / target.per_mille
    capacity = _capacity(plant)
    measured = measured / np.where(capacity >= MIN_CAPACITY, capacity, np.nan)
    is_state_flag = measurements.table[["flag"]].isin([FLAGS[flag] for flag in STATE_FLAGS])
    flagged = (on_rows(is_state_flag.astype(float))["flag"].to_numpy() == 1) & np.isfinite(metered)
    counted = metered
    curtailed = np.zeros(len(rows), dtype=bool)
    if "counted" in measurements.table:
        table = measurements.table
        counted = on_rows(table[["counted"]])["counted"].to_numpy() / target.per_mille
        is_marked = (table[["flag"]] == FLAGS[CURTAILED]).astype(float)
        curtailed = (on_rows(is_marked)["flag"].to_numpy() == 1) & np.isnan(metered)
        could_give = _uncurtailed(counted, clear_sky, runs, sun["start"])
        measured = np.where(curtailed, could_give, measured)
        observed = np.where(curtailed, could_give, observed)
    events = {}
    if measurements.events is not None and target.is_power:
        limits = measurements.events["limit"] / target.per_mille
        events[site_number] = measurements.events.assign(limit=limits)
    known_rows = first_unmeasured - first
    inside = inside_intervals(measurements, sun["start"], capacity * clear_sky, known_rows)
    ceiling = target.ceiling(sun["extraterrestrial"], plant["top"])
    return Timeline(
        step=measurements.step,
        site=np.full(len(rows), site_number, dtype=np.int32),
        sunlit=sunlit,
        clear_sky=clear_sky,
        clear_sky_missing=clear_sky_missing,
        ceiling=np.where(sun["dark"], 0, ceiling),
        is_power=target.is_power,
        covered=np.asarray((rows >= -1) & (rows < len(measurements.table))),
        measured=np.where(sun["dark"], 0, measured.clip(0)),
        observed=observed,
        metered=np.where(sun["dark"], 0, metered.clip(0)),
        counted=np.where(sun["dark"], 0, counted.clip(0)),
        curtailed=curtailed,
        limit=power_limit(measurements, rows) / target.per_mille,
        events=events,
        flagged=flagged,
        plant=plant,
        inputs=pd.concat([on_rows(measurements.past), inside], axis=1),
        slot=np.arange(len(rows)),
        runs=runs,
        **sun,
    )


def join_timelines(timelines: Iterable[Timeline], count: int) -> Timeline:
    """`count` sites' timelines for one period as one, each site's rows after the last one's.

    Each is copied as it comes, so that a fleet is never in memory twice.
    """
    if count == 1:
        [only] = timelines
        return only
    arrays: dict[str, Any] = {}
    inputs = []
    runs = []
    events: dict[int, pd.DataFrame] = {}
    edges = [0]
    for timeline in timelines:
        edges.append(edges[-1] + len(timeline))
        for name in set(ROW_FIELDS) - {"inputs", "slot"}:
            values = getattr(timeline, name)
            if name not in arrays:
                arrays[name] = np.empty(count * (len(timeline) + SPARE_ROWS), values.dtype)
            arrays[name][edges[-2] : edges[-1]] = values
        inputs.append(timeline.inputs)
        runs.append(timeline.runs)
        events |= timeline.events
    names = list(dict.fromkeys(str(name) for table in inputs for name in table))
    return replace(
        timeline,
        inputs=pd.concat([named_inputs(table, names) for table in inputs], ignore_index=True),
        slot=np.arange(edges[-1]),
        runs=join_runs(runs, edges[:-1]),
        events=events,
        **{name: array[: edges[-1]] for name, array in arrays.items()},
    )


def named_inputs(inputs: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The columns `names` of `inputs`, with NaN for those that it lacks.

    A text column is held as the share of each category, such as `sky=fog`. A category that never
    occurs has a share of zero, not NaN, in the rows where any other was seen.
    """
    chosen = inputs.reindex(columns=list(names))
    for name in set(names) - set(inputs):
        prefix = name.split("=")[0] + "="
        categories = [other for other in inputs if str(other).startswith(prefix)]
        any_was_seen = inputs[categories].notna().any(axis=1)
        chosen[name] = np.where(any_was_seen, 0.0, np.nan)
    return chosen.astype(float)


def _rows_ahead(task: Task) -> int:
    """The rows needed after the last issue time.

    They hold the horizon, the rest of the day in which it ends, and the weather forecast around it.
    """
    beyond_horizon = task.steps_in(DAY + HOUR)
    if task.nwp:
        beyond_horizon = max(beyond_horizon, offsets_around(task).max())
    return task.leads + beyond_horizon


def _uncurtailed(
    counted: np.ndarray, clear_sky: np.ndarray, runs: Runs, start: np.ndarray
) -> np.ndarray:
    """What a plant would have given in rows where it was curtailed to `counted`.

    That is its weather forecast, or without one a bright sky, and never less than `counted`.
    """
    nwp = runs.value[runs.as_of(start, np.arange(len(start)))]
    bright = CURTAILED_INDEX * clear_sky
    return np.maximum(counted, np.where(np.isnan(nwp), bright, nwp))


def _capacity(plant: np.ndarray) -> np.ndarray:
    """The plant's capacity in each row, as a share of that row's clear-sky curve.

    The state was estimated against the newest curve, so it is rescaled to the row's older one.
    """
    return capacity_of(plant["state"]) * plant["newest_size"] / plant["curve_size"]


def _plant_clear_sky_and_runs(
    history: PlantHistory, sun: dict[str, np.ndarray], task: Task, site_number: int
) -> tuple[np.ndarray, Runs]:
    """A plant's power under a clear sky, and under each weather run, per mille of its peak."""
    measurements = history.measurements
    if measurements.nwp is None:
        power = power_by_index(history, [1.0])[0][:, 0]
        runs = build_runs(None, sun, task, site_number)
    else:
        response = Response(*power_by_index(history, INDICES))
        power = response.clear_sky
        runs = build_runs(measurements.nwp, sun, task, site_number, response.power)
    per_mille = measurements.target.per_mille
    clear_sky = np.where(sun["dark"], 0, power / per_mille)
    return clear_sky, replace(runs, value=runs.value / per_mille)


def _clear_sky_ghi(
    measurements: SiteData, rows: pd.RangeIndex, sun: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Clear-sky GHI in W/m², from the `data.clear_sky` column if there is one.

    Returns:
        The values, and a mask of the daylight rows where the model stands in for that column.
    """
    modelled = sun["clear_ghi"]
    if "clear_sky" not in measurements.table:
        return modelled, np.zeros(len(rows), dtype=bool)
    column = measurements.table["clear_sky"].reset_index(drop=True).reindex(rows).to_numpy(float)
    if measurements.clear_sky_ahead is not None:
        ahead = measurements.clear_sky_ahead.reindex(pd.DatetimeIndex(sun["end"], tz="UTC"))
        column = np.where(np.isnan(column), ahead.to_numpy(float), column)
    lowest_plausible = np.where(modelled > BRIGHT_CLEAR_SKY, MIN_SHARE_OF_MODELLED * modelled, 0)
    missing = np.isnan(column) | (column < lowest_plausible)
    clear_sky = np.where(missing, modelled, column)
    return np.where(sun["dark"], 0, clear_sky), missing & ~sun["dark"]
