"""The grid that a file is checked on, and the one that it is averaged to. Times are in seconds."""

from math import lcm

import numpy as np
import pandas as pd

from heliocast.core.clock import Grid, parse_duration, to_utc
from heliocast.core.errors import HeliocastError
from heliocast.core.source import OR_COARSER, Source
from heliocast.data.findings import Findings
from heliocast.data.grid.repairs import (
    instant,
)
from heliocast.data.grid.steps import (
    DAY_SECONDS,
    distance_to_grid,
    find_phase,
    in_words,
)
from heliocast.data.layout import Layout
from heliocast.data.reading.zones import standard_offset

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
