"""Fits a file's timestamps to a regular grid of intervals. Times are in seconds since 1970.

1. `sample_steps` finds the logger's step, and `choose_steps` the step to average to.
2. `choose_phase` finds the phase: the seconds by which the grid's edges lie after midnight UTC.
"""

from math import lcm

import numpy as np
import pandas as pd

from heliocast.core.clock import Grid, format_duration, parse_duration, to_utc
from heliocast.core.errors import HeliocastError
from heliocast.core.source import OR_COARSER
from heliocast.data.findings import Findings, runs
from heliocast.data.read_spec import ReadSpec
from heliocast.data.site_data import Layout
from heliocast.data.tables.timestamps import standard_offset

HOUR_SECONDS = 3600
DAY_SECONDS = 86_400
TO_END = {"start": 1.0, "middle": 0.5, "end": 0.0}  # steps from a timestamp to its interval's end

# The step.
DIVISORS_OF_60 = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
USUAL_STEPS = np.r_[
    DIVISORS_OF_60, 60 * DIVISORS_OF_60, HOUR_SECONDS * np.array([1, 2, 3, 4, 6, 8, 12, 24])
]
STEADY_RUN = 24  # this many equal distances in a row are a step, not gaps
MAX_JITTER_SECONDS = 10
MAX_JITTER_SHARE = 0.1  # of the step
STEP_TOLERANCE = 0.05  # a distance within this fraction of a usual step counts as that step
MIN_TIME_SHARE = 0.01  # a step's distances must add up to this share of the series' time
# One or two rows can overrule the expected step only with one that is finer by a ratio in between.
MIN_FINER_RATIO = 1.5
MAX_FINER_RATIO = 60
MIN_DEFAULT_STEP = 300  # finer data is averaged to the first of DEFAULT_STEPS that it divides
DEFAULT_STEPS = (900, 1200, 1800, 3600, DAY_SECONDS)
MAX_COARSER_SHARE = 0.1  # a part with a longer step is read as gaps if it has less of the time

# The phase.
PHASE_SAMPLES = 200
PHASE_TOLERANCE_SECONDS = 20
PHASE_TOLERANCE_STEPS = 0.02
MAX_PHASE_ERROR_STEPS = 0.25  # between a later file's grid and that of the training data
MAX_SAMPLE_ERROR_STEPS = 0.45  # between its typical sample and that grid


def instant(seconds: float) -> pd.Timestamp:
    """Seconds since 1970 as a UTC timestamp."""
    return pd.Timestamp(round(seconds), unit="s", tz="UTC").as_unit("us")


def in_words(seconds: float) -> str:
    """A duration as users write it, such as `15min`."""
    return format_duration(pd.Timedelta(seconds=seconds))


def sample_steps(timestamps: np.ndarray, expected: int | None) -> np.ndarray:
    """The logger's step at each of the sorted `timestamps`. It may change within a file.

    `expected` is used where the timestamps are too few to tell a longer step from gaps.
    """
    is_new = timestamps[1:] > timestamps[:-1]
    distinct = timestamps
    if not is_new.all():
        distinct = timestamps[np.r_[True, is_new]]
    distances = np.diff(distinct)
    distances.round(out=distances)
    evened = _without_jitter(distances)
    run_starts = steady_runs(evened)[:, 0]
    steps = evened[run_starts].astype(int)
    if len(set(steps)) > 1:
        latest_run = np.searchsorted(distinct[run_starts], timestamps) - 1
        return steps[latest_run.clip(0)]
    step = steps[0] if len(steps) else _commonest_step(distances, expected)
    return np.broadcast_to(step, len(timestamps))


def steady_runs(distances: np.ndarray) -> np.ndarray:
    """The long runs of equal distances that divide a day, as `findings.runs` gives them."""
    equal = runs(distances[1:] == distances[:-1])
    long = equal[np.diff(equal)[:, 0] >= STEADY_RUN - 1]
    steps = distances[long[:, 0]]
    return long[(steps > 0) & (DAY_SECONDS % steps.clip(1) == 0)]


def _without_jitter(distances: np.ndarray) -> np.ndarray:
    """Round each distance that is a few seconds from a usual step to that step."""
    uneven = np.flatnonzero(distances.astype(int) % 60)
    usual = USUAL_STEPS[_nearest_usual_step(distances[uneven])]
    tolerance = np.minimum(MAX_JITTER_SECONDS, MAX_JITTER_SHARE * usual)
    close = np.abs(distances[uneven] - usual) <= tolerance
    evened = distances.copy()
    evened[uneven[close]] = usual[close]
    return evened


def _nearest_usual_step(distances: np.ndarray) -> np.ndarray:
    """Positions in USUAL_STEPS, nearest by ratio."""
    return np.searchsorted(np.sqrt(USUAL_STEPS[1:] * USUAL_STEPS[:-1]), distances)


def _commonest_step(distances: np.ndarray, expected: int | None) -> int:
    """The step of a series that has no steady run."""
    nearest = _nearest_usual_step(distances)
    close = np.abs(distances / USUAL_STEPS[nearest] - 1) <= STEP_TOLERANCE
    counts = np.bincount(nearest[close], minlength=len(USUAL_STEPS))
    # Exports that overlap a few seconds apart give many short distances that span no time.
    total_seconds = distances[distances <= DAY_SECONDS].sum()
    counts[counts * USUAL_STEPS < MIN_TIME_SHARE * total_seconds] = 0

    if counts.any():
        step = int(USUAL_STEPS[counts.argmax()])
        if not expected or counts.max() >= 3:
            return step
        # One or two distances can prove a finer step, but a longer one may be gaps.
        is_finer = MIN_FINER_RATIO * step < expected <= MAX_FINER_RATIO * step
        return step if is_finer else expected
    if expected:
        return expected
    if not len(distances):
        raise HeliocastError("There is only one timestamp, so the step is unknown. Give data.step.")
    if len(set(distances)) == 1 and distances[0] and DAY_SECONDS % distances[0] == 0:
        return int(distances[0])
    raise HeliocastError(
        f"The timestamps are typically {in_words(max(1, np.median(distances)))} apart. "
        "The step must be from a second to a day, and divide a day. "
        "Check data.time and data.date_order."
    )


def choose_steps(
    timestamps: np.ndarray, widths: np.ndarray, spec: ReadSpec, findings: Findings
) -> tuple[int, int]:
    """The file's own step, at which it is checked, and the step that it is averaged to.

    `widths` are the `sample_steps`. If they change, the own step is one that they all divide.
    """
    first_step = int(widths[0])
    changed = np.flatnonzero(widths != widths[0])
    own_step = lcm(first_step, *np.unique(widths[changed]).tolist())
    step = asked_step(spec) or _default_step(first_step)
    if step % own_step and (spec.step or "").endswith(OR_COARSER):
        step = own_step if own_step > step else lcm(own_step, step)
        findings.warn(f"The data cannot fill data.step={spec.step}, so it is {in_words(step)}.")
    if len(changed):
        change = (
            f"The step changes from {in_words(first_step)} to {in_words(widths[changed[0]])} "
            f"on {instant(timestamps[changed[0]]):%Y-%m-%d}."
        )
        common = in_words(own_step)
        is_brief = widths[changed].sum() < MAX_COARSER_SHARE * widths.sum()
        if step % own_step == 0 and own_step < DAY_SECONDS:
            findings.note(f"{change} All is averaged to {common}.")
        elif is_brief and not (widths % first_step).any():
            findings.warn(f"{change} That part is read as gaps; data.step={common} uses it.")
            own_step = first_step
        else:
            raise HeliocastError(
                f"{change} Give data.step={common}, or narrow data.path to one part."
            )
    if step % own_step:
        raise HeliocastError(
            f"data.step={in_words(step)} is not a multiple of the data's own step, "
            f"{in_words(own_step)}. Choose a data.step that is, or give data at a step that "
            "divides it."
        )
    return own_step, step


def asked_step(spec: ReadSpec) -> int | None:
    """`data.step` in seconds, if it was given."""
    return _step_seconds(spec.step) if spec.step else None


def _step_seconds(step: str) -> int:
    return round(parse_duration(step.removesuffix(OR_COARSER), "data.step").total_seconds())


def _default_step(file_step: int) -> int:
    usual = next(step for step in DEFAULT_STEPS if step % file_step == 0)
    return file_step if file_step >= MIN_DEFAULT_STEP else usual


def choose_phase(
    ends: np.ndarray, own_step: int, step: int, layout: Layout | None, zone: str
) -> int:
    """The phase of the file's own grid. A later file must keep that of the training data.

    Args:
        ends: The end of each sample's interval.
        own_step, step: From `choose_steps`.
        layout: That of the training data, if there was any.
        zone: The zone of local days.
    """
    found = find_phase(ends, own_step)
    if layout is None or (step == DAY_SECONDS and own_step != layout.own_step):
        return found
    trained = coarse_phase(layout, zone) % own_step
    phase_error = float(distance_to_grid(found, trained, own_step))
    if (
        phase_error >= MAX_PHASE_ERROR_STEPS * own_step
        and np.median(distance_to_grid(ends, trained, own_step))
        >= MAX_SAMPLE_ERROR_STEPS * own_step
    ):
        raise HeliocastError(
            f"The intervals lie {in_words(phase_error)} off those of the training data, so they "
            "cannot replace them. Check data.label and data.timezone, or train on this kind of "
            "file."
        )
    return trained


def find_phase(ends: np.ndarray, step: int) -> int:
    """The grid's offset from midnight UTC. The first samples decide, so later ones change nothing.

    A deliberate offset is kept. A logger that was just started at 13:08 goes to the quarter hour.
    """
    # A circular mean, because a second before an edge is close to a second after it.
    on_circle = np.exp(2j * np.pi * (ends[:PHASE_SAMPLES] % step) / step)
    offset = np.angle(on_circle.mean()) / (2 * np.pi) * step % step
    tolerance = min(PHASE_TOLERANCE_STEPS * step, PHASE_TOLERANCE_SECONDS)
    nearest_five_minutes = round(offset / 300) * 300
    for candidate in (0, step // 2, nearest_five_minutes):
        if distance_to_grid(offset, candidate, step) <= tolerance:
            return candidate % step
    quarter_hours = np.arange(0, step, 900)
    return int(quarter_hours[distance_to_grid(offset, quarter_hours, step).argmin()])


def distance_to_grid(time: np.ndarray | float, phase: np.ndarray | int, step: int) -> np.ndarray:
    """The seconds from `time` to the nearest edge."""
    return np.abs(np.mod(time - phase + step / 2, step) - step / 2)


def make_grid(phase: int, step: int, local_timezone: str) -> Grid:
    """The `Grid` of this phase and step. Daily intervals start at local midnight."""
    anchor = instant(phase)
    if step == DAY_SECONDS:
        anchor = to_utc(pd.DatetimeIndex(["1970-01-01"]), local_timezone)[0]
    return Grid(anchor, pd.Timedelta(seconds=step), local_timezone)


def coarse_grid(spec: ReadSpec, layout: Layout, local_timezone: str) -> Grid:
    """The grid that a site's measurements are averaged to, once its `layout` is known."""
    assert spec.step is not None
    phase = coarse_phase(layout, local_timezone)
    return make_grid(phase, _step_seconds(spec.step), local_timezone)


def coarse_phase(layout: Layout, local_timezone: str) -> int:
    """The first edge of the training file's own grid from local standard midnight on."""
    midnight = -round(HOUR_SECONDS * standard_offset(local_timezone))
    return midnight + (layout.own_phase - midnight) % layout.own_step
