"""The grid that a file is checked on, and the one that it is averaged to. Times are in seconds.

Rows out of order, stray timestamps and duplicates. A `timestamp` is in seconds since 1970.

The length and phase of a file's intervals, judged from its timestamps. Times are in seconds.
"""

from math import lcm

import numpy as np
import pandas as pd

from heliocast.core.clock import Grid, format_duration, parse_duration, to_utc
from heliocast.core.errors import HeliocastError
from heliocast.core.source import OR_COARSER, Source
from heliocast.data.findings import Findings, dates, listing, runs
from heliocast.data.site_data import Layout
from heliocast.data.tables.timestamps import standard_offset

DAY_SECONDS = 86_400
SIXTIETHS = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
USUAL_STEPS = np.r_[SIXTIETHS, 60 * SIXTIETHS, 3600 * np.array([1, 2, 3, 4, 6, 8, 12, 24])]
STEADY_RUN = 24  # this many equal distances in a row are a step, not gaps
MAX_JITTER = 10
FIRST_SAMPLES = 200


def in_words(seconds: float) -> str:
    return format_duration(pd.Timedelta(seconds=seconds))


def sample_steps(timestamps: np.ndarray, expected: int | None) -> np.ndarray:
    """The step at each of the sorted `timestamps`, for a logger may be set anew.

    `expected` stands where the timestamps are too few to tell a longer step from gaps.
    """
    new = timestamps[1:] > timestamps[:-1]
    distinct = timestamps if new.all() else timestamps[np.r_[True, new]]
    distances = np.diff(distinct)
    distances.round(out=distances)
    evened = _without_jitter(distances)
    firsts = steady_runs(evened)[:, 0]
    steps = evened[firsts].astype(int)
    if len(set(steps)) > 1:
        return steps[(np.searchsorted(distinct[firsts], timestamps) - 1).clip(0)]
    step = steps[0] if len(steps) else _commonest_step(distances, expected)
    return np.broadcast_to(step, len(timestamps))


def steady_runs(distances: np.ndarray) -> np.ndarray:
    """The runs, as `periods.runs` gives them, of many equal distances that divide a day."""
    steady = runs(distances[1:] == distances[:-1])
    steady = steady[np.diff(steady)[:, 0] >= STEADY_RUN - 1]
    steps = distances[steady[:, 0]]
    return steady[(steps > 0) & (DAY_SECONDS % steps.clip(1) == 0)]


def _without_jitter(distances: np.ndarray) -> np.ndarray:
    """Distances a few seconds from a usual step, as that step."""
    uneven = np.flatnonzero(distances.astype(int) % 60)
    usual = USUAL_STEPS[_nearest_usual(distances[uneven])]
    close = np.abs(distances[uneven] - usual) <= np.minimum(MAX_JITTER, 0.1 * usual)
    evened = distances.copy()
    evened[uneven[close]] = usual[close]
    return evened


def _nearest_usual(distances: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.sqrt(USUAL_STEPS[1:] * USUAL_STEPS[:-1]), distances)


def _commonest_step(distances: np.ndarray, expected: int | None) -> int:
    nearest = _nearest_usual(distances)
    close = np.abs(distances / USUAL_STEPS[nearest] - 1) <= 0.05
    counts = np.bincount(nearest[close], minlength=len(USUAL_STEPS))
    # Exports that overlap a few seconds apart give many short distances that span no time.
    counts[counts * USUAL_STEPS < 0.01 * distances[distances <= DAY_SECONDS].sum()] = 0
    step = int(USUAL_STEPS[counts.argmax()]) if counts.any() else None
    if expected and (step is None or counts.max() < 3):
        return step if step and 1.5 * step < expected <= 60 * step else expected
    if (
        step is None
        and len(set(distances)) == 1
        and distances[0]
        and DAY_SECONDS % distances[0] == 0
    ):
        return int(distances[0])
    if step is None and not len(distances):
        raise HeliocastError("There is only one timestamp, so the step is unknown. Give data.step.")
    if step is None:
        raise HeliocastError(
            f"The timestamps are typically {in_words(max(1, np.median(distances)))} apart. "
            "The step must be from a second to a day, and divide a day. "
            "Check data.time and data.date_order."
        )
    return step


def find_phase(ends: np.ndarray, step: int) -> int:
    """The grid's offset from midnight UTC. The first samples decide, so later ones change nothing.

    A deliberate offset is kept. A logger that was just started at 13:08 goes to the quarter hour.
    """
    angles = np.exp(2j * np.pi * (ends[:FIRST_SAMPLES] % step) / step)
    mean = np.angle(angles.mean()) / (2 * np.pi) * step % step
    for candidate in (0, step // 2, round(mean / 300) * 300):
        if distance_to_grid(mean, candidate, step) <= min(0.02 * step, 20):
            return candidate % step
    quarters = np.arange(0, step, 900)
    return int(quarters[distance_to_grid(mean, quarters, step).argmin()])


def distance_to_grid(time: np.ndarray | float, phase: np.ndarray | int, step: int) -> np.ndarray:
    return np.abs(np.mod(time - phase + step / 2, step) - step / 2)


WEEK, MONTH, YEAR = 7 * DAY_SECONDS, 27 * DAY_SECONDS, 366 * DAY_SECONDS
MAX_LONE_ROWS = 2
MAX_CONFLICT_SHARE = 0.25
MAX_SECOND_SAMPLES = 0.01


def instant(seconds: float) -> pd.Timestamp:
    return pd.Timestamp(round(seconds), unit="s", tz="UTC").as_unit("us")


def in_order(samples: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    timestamps = samples["timestamp"].to_numpy()
    backward = (timestamps[1:] < timestamps[:-1]).sum()
    findings.count("rows out of order sorted", backward)
    return samples.sort_values("timestamp", kind="stable") if backward else samples


def without_strays(
    samples: pd.DataFrame, live: bool, until: pd.Timestamp | None, findings: Findings
) -> pd.DataFrame:
    """Drop a few rows far before or after the rest, as a logger's reset clock leaves them.

    `samples` are sorted, and their index is their order in the file.
    """
    timestamps, now = samples["timestamp"].to_numpy(), pd.Timestamp.now("UTC").timestamp()
    bounds = np.r_[0, np.flatnonzero(np.diff(timestamps) > MONTH) + 1, len(timestamps)]
    main = np.lexsort((np.abs(timestamps[bounds[:-1]] - now), -np.diff(bounds)))[0]

    def is_stray(rows: int, cut: int) -> bool:
        gap = timestamps[cut] - timestamps[cut - 1]
        if gap > YEAR:
            return rows <= max(3, 0.05 * len(timestamps)) or gap > 20 * YEAR
        return rows <= MAX_LONE_ROWS and len(timestamps) > 50 and not live

    first = max((cut for cut in bounds[1 : main + 1] if is_stray(cut, cut)), default=0)
    later = (cut for cut in bounds[main + 1 : -1] if is_stray(len(timestamps) - cut, cut))
    stop = min(later, default=len(timestamps))
    if live:
        stop -= _rows_dated_ahead(
            samples.iloc[first:stop], until.timestamp() if until else now, now
        )
    strays = [part for part in (timestamps[:first], timestamps[stop:]) if len(part)]
    if strays:
        when = listing((dates(instant(part[0]), instant(part[-1])) for part in strays), 2, " and ")
        findings.warn(f"Dropped stray timestamps, far from all others, {when}.")
        findings.count("stray timestamps dropped", len(timestamps) - stop + first)
    return samples.iloc[first:stop]


def _rows_dated_ahead(samples: pd.DataFrame, present: float, now: float) -> int:
    """How many lone last rows have a wrong date, and so must not become the issue time.

    The first rows after an outage are what a live forecast is waiting for. They stand last in the
    file, are not from the future, and after a long outage they are of the `present`.
    """
    timestamps, position = samples["timestamp"].to_numpy(), samples.index.to_numpy()
    is_ascending = (position[1:] < position[:-1]).sum() <= MAX_LONE_ROWS
    for rows in range(MAX_LONE_ROWS, 0, -1):
        if len(timestamps) < rows + 3:
            continue
        before, own = timestamps[-rows - 1], timestamps[-rows]
        spacing = np.median(np.diff(timestamps[:-rows][-50:]))
        if own - before <= max(3 * spacing, 3600):
            continue
        misplaced = is_ascending and position[-rows:].max() < position[-rows - 1]
        outdated = own - before > WEEK and abs(own - present) > 2 * DAY_SECONDS
        if misplaced or outdated or before <= now < own - DAY_SECONDS / 2:
            return rows
    return 0


def one_per_timestamp(samples: pd.DataFrame, rounding: float, findings: Findings) -> pd.DataFrame:
    """The samples without repeats of a timestamp, and with the column `conflict`."""
    cell = (samples["timestamp"].to_numpy() * 1000).round().astype(int)
    distinct = one_per_interval(samples.assign(cell=cell, moved=0.0), rounding, findings)
    return distinct.drop(columns="moved").reset_index(drop=True)


def one_per_interval(samples: pd.DataFrame, rounding: float, findings: Findings) -> pd.DataFrame:
    """Indexed by `cell`. A value beats a blank, then the least `moved` wins, then the first.

    `conflict` marks an interval for which one timestamp has values that differ by more than
    `rounding`, in their unit, and a thousandth.
    """
    cell = samples["cell"].to_numpy()
    if (cell[1:] > cell[:-1]).all():
        indexed = samples.set_index("cell")
        return indexed if "conflict" in indexed else indexed.assign(conflict=False)
    ranked = samples.iloc[np.lexsort((samples["moved"], samples["value"].isna(), cell))]
    cell, timestamp, value = (ranked[name].to_numpy() for name in ("cell", "timestamp", "value"))
    extra = np.diff(cell, prepend=cell[0] - 1) == 0
    winner = np.flatnonzero(~extra)[np.cumsum(~extra) - 1]
    repeated = extra & (np.abs(timestamp - timestamp[winner]) < 1)
    differs = repeated & (np.abs(value - value[winner]) > rounding + 0.001 * np.abs(value))
    conflicts = np.unique(cell[differs])
    if differs.sum() > max(10, MAX_CONFLICT_SHARE * (value[~extra] > 20 * rounding).sum()):
        raise HeliocastError(
            f"{len(conflicts):,} timestamps come more than once with different values, such as "
            f"{instant(timestamp[differs][0]):%Y-%m-%d %H:%M} UTC. If the data holds several "
            "sites, keep one with data.path or data.where. If the timestamps lack their hour or "
            "AM/PM, check data.time."
        )
    findings.count("duplicate rows dropped", (repeated & ~differs).sum())
    findings.count("conflicting duplicates dropped", differs.sum())
    second = extra & ~repeated
    findings.count("second samples in one interval dropped", second.sum())
    if (lost := second & ~np.isnan(value)).sum() > max(2, MAX_SECOND_SAMPLES * len(ranked)):
        findings.warn(
            f"{lost.sum():,} of {len(ranked):,} rows share their interval with another and are "
            f"dropped, first on {instant(timestamp[lost][0]):%Y-%m-%d}. If the table holds "
            "several sensors, keep one with data.where."
        )
    # Exports may hold different columns, so each column takes its own first value.
    merged = ranked.groupby("cell").first()
    return merged.assign(conflict=merged.index.isin(conflicts) | merged.get("conflict", False))


TO_END = {"start": 1.0, "middle": 0.5, "end": 0.0}
MIN_DEFAULT_STEP = 300
DEFAULT_STEPS = (900, 1200, 1800, 3600, DAY_SECONDS)


def asked_step(source: Source) -> int | None:
    return _step_seconds(source.step) if source.step else None


def coarse_grid(source: Source, layout: Layout, local_timezone: str) -> Grid:
    """The grid that a source which has been read before is averaged to."""
    assert source.step is not None
    return make_grid(
        coarse_phase(layout, local_timezone), _step_seconds(source.step), local_timezone
    )


def _step_seconds(step: str) -> int:
    return round(parse_duration(step.removesuffix(OR_COARSER), "data.step").total_seconds())


def make_grid(phase: int, step: int, local_timezone: str) -> Grid:
    anchor = instant(phase)
    if step == DAY_SECONDS:
        anchor = to_utc(pd.DatetimeIndex(["1970-01-01"]), local_timezone)[0]
    return Grid(anchor, pd.Timedelta(seconds=step), local_timezone)


def coarse_phase(layout: Layout, local_timezone: str) -> int:
    """The first edge of the training file's own grid from local standard midnight on."""
    midnight = -round(3600 * standard_offset(local_timezone))
    return midnight + (layout.own_phase - midnight) % layout.own_step


def choose_steps(
    timestamps: np.ndarray, widths: np.ndarray, source: Source, findings: Findings
) -> tuple[int, int]:
    """The step to check at, and the step to average to."""
    first, changes = int(widths[0]), np.flatnonzero(widths != widths[0])
    own = lcm(first, *np.unique(widths[changes]).tolist())
    usual = next(step for step in DEFAULT_STEPS if step % first == 0)
    step = asked_step(source) or (first if first >= MIN_DEFAULT_STEP else usual)
    if step % own and (source.step or "").endswith(OR_COARSER):
        step = own if own > step else lcm(own, step)
        findings.warn(f"The data cannot fill data.step={source.step}, so it is {in_words(step)}.")
    if len(changes):
        change = (
            f"The step changes from {in_words(first)} to {in_words(widths[changes[0]])} "
            f"on {instant(timestamps[changes[0]]):%Y-%m-%d}."
        )
        if step % own == 0 and own < DAY_SECONDS:
            findings.note(f"{change} All is averaged to {in_words(own)}.")
        elif widths[changes].sum() < 0.1 * widths.sum() and not (widths % first).any():
            findings.warn(f"{change} That part is read as gaps; data.step={in_words(own)} uses it.")
            own = first
        else:
            raise HeliocastError(
                f"{change} Give data.step={in_words(own)}, or narrow data.path to one part."
            )
    if step % own:
        raise HeliocastError(
            f"data.step={in_words(step)} is not a multiple of the data's own step, "
            f"{in_words(own)}. Choose a data.step that is, or give data at a step that divides it."
        )
    return own, step


def choose_phase(ends: np.ndarray, own: int, step: int, layout: Layout | None, zone: str) -> int:
    found = find_phase(ends, own)
    if layout is None or (step == DAY_SECONDS and own != layout.own_step):
        return found
    trained = coarse_phase(layout, zone) % own
    apart = float(distance_to_grid(found, trained, own))
    if apart >= 0.25 * own and np.median(distance_to_grid(ends, trained, own)) >= 0.45 * own:
        raise HeliocastError(
            f"The intervals lie {in_words(apart)} off those of the training data, so they cannot "
            "replace them. Check data.label and data.timezone, or train on this kind of file."
        )
    return trained
