"""The length and phase of a file's intervals, judged from its timestamps. Times are in seconds."""

import numpy as np
import pandas as pd

from heliocast.core.clock import format_duration
from heliocast.core.errors import HeliocastError
from heliocast.data.periods import runs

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
