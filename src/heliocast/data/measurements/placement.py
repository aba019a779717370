"""Putting timestamped samples on a regular grid at the file's own step, in W/m² or kW.

Where each row is an interval, it goes into the nearest interval of the grid. Where rows come at any
time, `irregular` takes their time-weighted means. Times and steps are in seconds throughout. The
label says whether a timestamp marks the start, the middle or the end of its interval.
"""

from dataclasses import dataclass, replace
from math import lcm
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.clock import Grid, to_wall
from heliocast.core.errors import HeliocastError
from heliocast.core.sun import Site
from heliocast.data.findings import Findings
from heliocast.data.measurements import changes, irregular
from heliocast.data.measurements.averaging import MIN_COVERAGE
from heliocast.data.measurements.cleaning import (
    in_order,
    one_per_interval,
    one_per_timestamp,
    without_strays,
)
from heliocast.data.measurements.counters import increments, require_no_counter
from heliocast.data.measurements.files import CLEAR_SKY_AHEAD, WINDOW_MARGIN
from heliocast.data.measurements.grid import (
    DAY_SECONDS,
    HOUR_SECONDS,
    TO_END,
    asked_step,
    choose_phase,
    choose_steps,
    coarse_grid,
    coarse_phase,
    find_phase,
    in_words,
    make_grid,
    sample_steps,
)
from heliocast.data.measurements.irregular import CHANGES, IRREGULAR, MIXED, REGULAR, Resampler
from heliocast.data.measurements.samples import Samples
from heliocast.data.read_spec import ReadSpec
from heliocast.data.site_data import Layout, Window
from heliocast.data.tables.files import MAX_CATEGORIES, MAX_INTERVALS, require_within
from heliocast.data.tables.numbers import PAST
from heliocast.data.tables.providers import CLEAN
from heliocast.data.tables.timestamps import standard_offset
from heliocast.data.tables.units import is_energy, to_watts

DAY_LENGTH_TOLERANCE = 0.05  # a day on which the clocks change is 4 % longer or shorter
MAX_MIDNIGHT_SHIFT = 3 * HOUR_SECONDS  # a daily file's midnights may be this far from the site's
MAX_ENERGY_SPAN = 1.5  # an energy gathered over more intervals than this becomes a gap
TYPICAL_STEP = 900  # for comparing energies whose own step is not known yet
# By how much two exports of one value may differ.
GHI_ROUNDING = 0.5  # W/m²
POWER_ROUNDING = 0.002  # kW
# A grid of up to SMALL_GRID intervals is always accepted. A larger one needs a row for every
# MAX_SPARSITY intervals.
SMALL_GRID = 1_000_000
MAX_SPARSITY = 1000


@dataclass(frozen=True)
class PlacedSeries:
    """A series on the grid of its file's own step.

    Attributes:
        spec, layout: How it was read, now with its label and its steps.
        values: In W/m² or kW. The index numbers each interval by its last edge on `own_grid`.
        grid: The grid to average it to.
        last_edge: The edge of `own_grid` up to which the file has rows, even if they are empty.
    """

    spec: ReadSpec
    layout: Layout
    values: pd.DataFrame
    own_grid: Grid
    grid: Grid
    last_edge: int


class Intervals(NamedTuple):
    """Values as in `PlacedSeries`, with the grid that was found for them."""

    values: pd.DataFrame
    last_edge: int
    own_step: int
    phase: int  # of the intervals' edges, from midnight UTC
    step: int  # to average to
    label: str
    sampling: str = REGULAR


def place(samples: Samples, site: Site, window: Window, findings: Findings) -> PlacedSeries:
    """The samples in their intervals, in the target's unit."""
    spec = samples.spec
    saved = spec.saved_layout
    microseconds = samples.values["timestamp"].to_numpy().astype("datetime64[us]", copy=False)
    seconds = _as_column(microseconds.view(np.int64) / 1e6, samples.values)
    rows = in_order(samples.values.assign(timestamp=seconds), findings)
    rows = without_strays(rows, window.live, window.until, findings)
    rows = _rows_near(window, rows)
    rows, categories = _categories_as_shares(rows, saved.categories if saved else {})
    if saved is None and spec.counter is None and samples.layout.format != CLEAN.name:
        require_no_counter(rows["timestamp"].to_numpy(), rows["value"].to_numpy())

    widths = _interval_widths(rows, samples)
    polled_step = _polled_step(rows, widths, samples)
    if widths is None or polled_step:
        intervals = _place_irregular(rows, polled_step, samples, site, window.until, findings)
    else:
        intervals = _place_regular(rows, widths, samples, site, findings)

    # A model's later files are averaged to the grid of its training file.
    layout = replace(
        samples.layout,
        own_step=saved.own_step if saved else intervals.own_step,
        own_phase=saved.own_phase if saved else intervals.phase,
        categories=saved.categories if saved else categories,
        sampling=intervals.sampling,
    )
    spec = replace(spec, label=intervals.label, step=in_words(intervals.step))
    own_grid = make_grid(intervals.phase, intervals.own_step, site.local_timezone)
    values = _intervals_within(window, intervals.values, own_grid)
    _require_modest_grid(values)
    grid = coarse_grid(spec, layout, site.local_timezone)
    return PlacedSeries(spec, layout, values, own_grid, grid, intervals.last_edge)


def _interval_widths(rows: pd.DataFrame, samples: Samples) -> np.ndarray | None:
    """The length of each row's interval, or None if the rows come at irregular times."""
    spec = samples.spec
    timestamps = rows["timestamp"].to_numpy()
    expected = _expected_step(samples, len(rows))
    if samples.length is not None or "flag" in rows:  # the file gives its intervals
        return sample_steps(timestamps, expected)
    if spec.saved_layout and spec.saved_layout.sampling != REGULAR:
        return None
    try:
        widths = sample_steps(timestamps, expected)
    except HeliocastError:
        if irregular.can_resample(timestamps):
            return None
        raise
    if (
        widths.max() < irregular.STEPS[-1]
        and (irregular.coarse_part_step(timestamps) or 0) > widths.max()
    ):
        return None
    is_counter = bool(spec.counter)
    if irregular.fits_steps(timestamps, widths, is_counter):
        return widths
    valued = rows["value"].notna().to_numpy()  # rows without a value may be another sensor's
    if valued.any() and irregular.fits_steps(timestamps[valued], widths[valued], is_counter):
        return widths
    return None if irregular.can_resample(timestamps) else widths


def _polled_step(rows: pd.DataFrame, widths: np.ndarray | None, samples: Samples) -> int | None:
    """The step at which a meter was polled, if only its changes were logged. Otherwise None."""
    if not samples.spec.power or samples.length is not None or "flag" in rows:
        return None
    timestamps = rows["timestamp"].to_numpy()
    if not irregular.can_resample(timestamps[-changes.JUDGED_ROWS :]):
        return None
    if widths is None:
        distances = np.diff(timestamps[-changes.JUDGED_ROWS :]).round()
        widths = np.full(len(rows), pd.Series(distances[distances > 0]).mode().min())
    if changes.is_log_of_changes(timestamps, rows["value"].to_numpy(), widths):
        return int(widths[-1])
    return None


def _expected_step(samples: Samples, row_count: int) -> int | None:
    """The step as far as it is known without the timestamps, which may be too few to show it."""
    if samples.length is not None:
        days = samples.length.total_seconds() / DAY_SECONDS
        if abs(days - 1) <= DAY_LENGTH_TOLERANCE:
            return DAY_SECONDS
        if 0 < days < 1:
            return round(samples.length.total_seconds())
    if (saved := samples.spec.saved_layout) and saved.own_step:
        return saved.own_step
    return asked_step(samples.spec) if row_count < 2 else None


def _place_regular(
    rows: pd.DataFrame,
    widths: np.ndarray,
    samples: Samples,
    site: Site,
    findings: Findings,
) -> Intervals:
    """For a file in which each row is an interval of that width."""
    spec = samples.spec
    saved = spec.saved_layout
    own_step, step = choose_steps(rows["timestamp"].to_numpy(), widths, spec, findings)
    if saved:  # a finer live file is checked at the step of the training file
        as_trained = lcm(own_step, saved.own_step)
        if as_trained < step and step % as_trained == 0:
            own_step = as_trained
    is_daily = own_step == DAY_SECONDS
    label = spec.label or ("start" if is_daily else "end")
    if spec.counter:
        _, distinct = np.unique(rows["timestamp"].to_numpy().round(3), return_index=True)
        widths = widths[distinct]
        rows = one_per_timestamp(rows, 0, findings)
    rows = _in_target_units(rows, samples, widths, MAX_ENERGY_SPAN * widths, site, findings)
    timestamps = rows["timestamp"].to_numpy()

    if is_daily:
        phase = 0
        cells = _local_days(timestamps, label, samples.zone, site.local_timezone) + 1
        values = one_per_interval(rows.assign(cell=cells, moved=0.0), _rounding(spec), findings)
        last_edge = int(cells.max())
    else:
        ends = TO_END[label] * widths + timestamps
        first_coarsest = np.argmax(widths == widths.max())
        phase = choose_phase(ends[first_coarsest:], own_step, step, saved, site.local_timezone)
        ends -= phase
        if widths.max() > own_step:
            widths = np.minimum(widths, own_step)
        values, last_edge = _snap(rows, ends, widths, own_step, _rounding(spec), findings)
    values = values.drop(columns=["timestamp", "moved"])
    return Intervals(values, last_edge, own_step, phase, step, label)


def _place_irregular(
    rows: pd.DataFrame,
    polled_step: int | None,
    samples: Samples,
    site: Site,
    until: pd.Timestamp | None,
    findings: Findings,
) -> Intervals:
    """For a file whose rows come at any time, perhaps beside regular ones, or only on a change."""
    spec = samples.spec
    saved = spec.saved_layout
    unit = samples.units["value"]
    # An energy covers the time before its row, whereas a power holds for the time after it.
    looks_back = is_energy(unit)
    rounding = 0 if spec.counter else _rounding(spec) / to_watts(unit, TYPICAL_STEP)
    rows = one_per_timestamp(rows, rounding, findings)
    timestamps = rows["timestamp"].to_numpy()

    steady_step = irregular.steady_step(timestamps, bool(polled_step))
    on_grid = MIXED
    if _logs_intervals(timestamps, polled_step) and steady_step in (None, polled_step):
        steady_step = polled_step
        on_grid = CHANGES
    if saved and saved.own_step < DAY_SECONDS:
        own_step = saved.own_step
        sampling = on_grid if saved.sampling == REGULAR else saved.sampling
    elif steady_step:
        own_step = steady_step
        sampling = on_grid
    else:
        own_step = _step_for_irregular(timestamps, asked_step(spec))
        sampling = IRREGULAR
    own_step, step = choose_steps(timestamps, np.array([own_step]), spec, findings)
    label = spec.label or ("end" if steady_step or looks_back else "start")
    if saved:
        phase = coarse_phase(saved, site.local_timezone) % own_step
    elif steady_step:
        regular = timestamps[1:][np.diff(timestamps).round() == own_step]
        phase = find_phase(
            (regular if len(regular) else timestamps) + TO_END[label] * own_step, own_step
        )
    else:
        phase = -round(HOUR_SECONDS * standard_offset(site.local_timezone)) % own_step

    resampler = Resampler(own_step, phase, site, intervals_last=sampling == CHANGES)
    ends = np.full(len(rows), np.nan)  # of the intervals of the regular rows
    if sampling != IRREGULAR:
        ends = resampler.interval_ends(timestamps, TO_END[label])
    spans = np.where(np.isnan(ends), np.diff(timestamps, prepend=np.nan), own_step)
    rows = _in_target_units(rows, samples, spans, MAX_ENERGY_SPAN * resampler.hold, site, findings)
    at_limit = np.zeros(len(rows), bool)
    if spec.power and not looks_back:
        at_limit = changes.at_limit(timestamps, rows["value"].to_numpy(), spec.pv.inverter_kw)
    values = resampler.means(rows, ends, at_limit, looks_back, until.timestamp() if until else None)
    findings.note(
        f"Rows come at irregular times, so each {in_words(own_step)} interval is their "
        "time-weighted mean. A value lasts until the next row, for at most "
        f"{in_words(resampler.hold)}."
    )
    last_edge = values.index[-1] if len(values) else (timestamps[-1] - phase) // own_step
    return Intervals(values, int(last_edge), own_step, phase, step, label, sampling)


def _logs_intervals(timestamps: np.ndarray, polled_step: int | None) -> bool:
    """Whether a log of changes was polled by the clock, at a step that is long enough to keep."""
    if not polled_step or polled_step < irregular.MIN_GAPPY_STEP or DAY_SECONDS % polled_step:
        return False
    return not (np.diff(timestamps).round() % polled_step).any()


def _step_for_irregular(timestamps: np.ndarray, asked: int | None) -> int:
    """The step that was asked for, unless it is so long that faults show only at a finer one."""
    usual = irregular.default_step(timestamps)
    if asked and (asked <= HOUR_SECONDS or asked % usual):
        return asked
    return usual


def _in_target_units(
    rows: pd.DataFrame,
    samples: Samples,
    spans: np.ndarray,
    longest: Any,
    site: Site,
    findings: Findings,
) -> pd.DataFrame:
    """The rows in W/m² or kW.

    Args:
        spans: The seconds over which each row's energies were gathered.
        longest: An energy that was gathered for more seconds than this becomes a gap.
    """
    spec = samples.spec
    converted = {}
    for column in samples.units.keys() & set(rows):
        unit = samples.units[column]
        values = rows[column].to_numpy()
        seconds = spans
        if spec.counter and is_energy(unit) and not column.startswith(PAST):
            values, seconds = increments(rows["timestamp"].to_numpy(), values, site, findings)
        if is_energy(unit):
            values = np.where((seconds > longest) & (values != 0), np.nan, values)
        factor = to_watts(unit, seconds)
        if column == "value" and spec.scale:
            factor = factor * spec.scale
        converted[column] = _as_column(values * factor, rows)
    return rows.assign(**converted)


def _rounding(spec: ReadSpec) -> float:
    return POWER_ROUNDING if spec.power else GHI_ROUNDING


def _snap(
    rows: pd.DataFrame,
    ends: np.ndarray,
    widths: np.ndarray,
    own_step: int,
    rounding: float,
    findings: Findings,
) -> tuple[pd.DataFrame, int]:
    """Each row in its nearest interval, and the last edge. A finer stretch is averaged.

    Args:
        ends: The end of each row's interval, in seconds from the grid's phase.
        widths: The length of each row's interval, in seconds.
    """
    cells = np.floor(ends / widths + 0.5).astype(int)
    moved = np.abs(ends - cells * widths)
    findings.count("timestamps off the grid moved to the nearest interval", (moved >= 1).sum())
    rows = rows.assign(cell=_as_column(cells, rows), moved=_as_column(moved, rows))
    last_edge = int(cells[-1] * widths[-1] // own_step)
    if (widths == own_step).all():
        return one_per_interval(rows, rounding, findings), last_edge

    stretches = []
    for width in np.unique(widths)[::-1]:  # the coarsest first, which wins where they overlap
        stretch = one_per_interval(rows[widths == width], rounding, findings)
        own_cells = -(-stretch.index * width // own_step)  # rounded up
        groups = stretch.select_dtypes(["number", bool]).groupby(own_cells)
        means = groups.mean().where(groups.count() >= MIN_COVERAGE * own_step / width)
        stretches.append(means.assign(conflict=groups["conflict"].any()))
    return pd.concat(stretches).groupby(level=0).first(), last_edge


def _local_days(timestamps: np.ndarray, label: str, zone: str | None, local: str) -> np.ndarray:
    """The day that each daily timestamp names, counted from 1970."""
    instants = pd.to_datetime(timestamps.round().astype(int), unit="s", utc=True)
    slack = 0
    if zone is None and (timestamps % DAY_SECONDS).any():  # midnights in some zone near ours
        zone = local
        slack = MAX_MIDNIGHT_SHIFT
    wall = to_wall(instants, zone or "UTC").to_numpy()
    seconds = (wall - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
    into_the_day = {"start": slack, "middle": 0, "end": -max(slack, HOUR_SECONDS) - 1}[label]
    return ((seconds + into_the_day) // DAY_SECONDS).astype(int)


def _categories_as_shares(
    rows: pd.DataFrame, saved: dict[str, list[str]]
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Each column of text as a column `name=category` of 0 or 1 for each of its categories.

    Such shares can be averaged like any number. A live file gets the `saved` categories of the
    training file, whichever it holds itself.

    Returns:
        The rows, and each such column's categories in order of appearance.
    """
    columns: dict[Any, Any] = {}
    categories = {}
    for column, cells in rows.items():
        if not str(column).startswith(PAST) or pd.api.types.is_numeric_dtype(cells):
            columns[column] = cells
            continue
        name = str(column).removeprefix(PAST)
        cells = cells.astype("str").str.normalize("NFKC")
        folded = cells.str.lower()
        found = saved.get(name) or cells[~folded.duplicated()].dropna()
        if len(found) > MAX_CATEGORIES:
            raise HeliocastError(
                f"The column {name} holds {len(found):,} different texts, and the limit is "
                f"{MAX_CATEGORIES} categories. Leave it out of data.past, or group its values."
            )
        categories[name] = list(found)
        for category in found:
            share = np.where(cells.isna(), np.nan, folded == category.lower())
            columns[f"{column}={category}"] = share
    if not categories:
        return rows, {}
    return pd.DataFrame(columns), categories


def _rows_near(window: Window, rows: pd.DataFrame) -> pd.DataFrame:
    """The window's rows and a margin, which spares the later steps a long history."""
    if window.keep is None:
        return rows
    timestamps = rows["timestamp"].to_numpy()
    margin = WINDOW_MARGIN.total_seconds()
    until = np.inf if window.until is None else window.until.timestamp()
    surely_known = timestamps[(timestamps <= until - margin) & rows["value"].notna().to_numpy()]
    first = -np.inf
    if len(surely_known):
        first = surely_known[-1] - window.keep.total_seconds() - margin
    near = rows[(timestamps >= first) & (timestamps <= until + CLEAR_SKY_AHEAD.total_seconds())]
    return near if len(near) else rows.iloc[:1]


def _intervals_within(window: Window, values: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    """The window's intervals. A clear-sky column is known in advance, so it may reach further."""
    if window.until is not None:
        known = values.index <= grid.floor(window.until)
        soon = values.index <= grid.floor(window.until + CLEAR_SKY_AHEAD)
        ahead = values[soon & ~known].filter(["clear_sky"]).dropna(how="all")
        values = pd.concat([values[known], ahead]) if ahead.size else values[known]
    if window.keep is not None:
        measured = values.index[values["value"].notna()]
        if len(measured):
            values = values[values.index >= measured[-1] - window.keep // grid.step]
    return values


def _require_modest_grid(values: pd.DataFrame) -> None:
    length = int(np.ptp(values.index)) if len(values) else 0
    require_within(length, MAX_INTERVALS, "intervals from its first timestamp to its last")
    if length > max(SMALL_GRID, MAX_SPARSITY * len(values)):
        raise HeliocastError(
            f"Only {len(values):,} of the {length:,} intervals from the first timestamp to the "
            "last have a row. Check data.time, or narrow data.path to one period."
        )


def _as_column(values: np.ndarray, rows: pd.DataFrame) -> pd.Series:
    """The values as a column for `rows`, without the copy that pandas makes of a bare array."""
    return pd.Series(values, rows.index, copy=False)
