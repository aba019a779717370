"""From stamped samples to a regular grid at the file's own step. Times are in seconds."""

from dataclasses import dataclass, replace
from math import lcm

import numpy as np
import pandas as pd

from heliocast.core.clock import Grid, parse_duration, to_utc, to_wall
from heliocast.core.errors import HeliocastError
from heliocast.core.source import OR_COARSER, Source
from heliocast.data.findings import Findings
from heliocast.data.grid.averaging import MIN_COVERAGE
from heliocast.data.grid.categories import as_shares
from heliocast.data.grid.repairs import in_order, instant, one_per_interval, without_strays
from heliocast.data.grid.steps import (
    DAY_SECONDS,
    distance_to_grid,
    find_phase,
    in_words,
    sample_steps,
)
from heliocast.data.layout import Layout
from heliocast.data.reading.extract import Extract
from heliocast.data.reading.limits import MAX_INTERVALS, require_within
from heliocast.data.reading.samples import CLEAR_SKY_AHEAD
from heliocast.data.reading.units import to_watts
from heliocast.data.reading.zones import standard_offset

TO_END = {"start": 1.0, "middle": 0.5, "end": 0.0}
FINEST_DEFAULT = 300
DEFAULT_STEPS = (900, 1200, 1800, 3600, DAY_SECONDS)
SPARSEST = 1000  # intervals for each sample, in a grid of over a million


@dataclass(frozen=True)
class Scope:
    """The arguments of `load_measurements` that say which part of the data is wanted."""

    live: bool = False
    until: pd.Timestamp | None = None
    keep: pd.Timedelta | None = None


@dataclass(frozen=True)
class Placed:
    """`values` is in W/m², and its index numbers each interval by its last edge on `own`.

    `grid` is the one to average to. The file has rows, if only empty ones, up to edge `reach`.
    """

    source: Source
    layout: Layout
    values: pd.DataFrame
    own: Grid
    grid: Grid
    reach: int


def place(
    extract: Extract, trained: Layout | None, local_timezone: str, scope: Scope, findings: Findings
) -> Placed:
    source, stamps = extract.source, extract.values["stamp"].to_numpy()
    seconds = stamps.astype("datetime64[us]", copy=False).view(np.int64) / 1e6
    samples = in_order(extract.values.assign(stamp=_column(seconds, extract.values)), findings)
    samples = _roughly_in_scope(without_strays(samples, scope.live, findings), scope)
    samples, categories = as_shares(samples, trained.categories if trained else {})

    asked = _step_seconds(source.step) if source.step else None
    expected = trained.own_step if trained else None
    if extract.length is not None and 0 < extract.length.total_seconds() <= 1.05 * DAY_SECONDS:
        expected = round(extract.length.total_seconds())
        expected = DAY_SECONDS if expected > 0.95 * DAY_SECONDS else expected
    widths = sample_steps(
        samples["stamp"].to_numpy(), expected or (asked if len(samples) < 2 else None)
    )
    own, step = _choose_steps(samples["stamp"].to_numpy(), widths, asked, source, findings)
    if trained and (as_trained := lcm(own, trained.own_step)) < step and step % as_trained == 0:
        own = as_trained
    label = source.label or ("start" if own == DAY_SECONDS else "end")
    factors = {key: to_watts(unit, widths) for key, unit in extract.units.items() if key in samples}
    factors["value"] = factors["value"] * (source.scale or 1)
    samples = samples.assign(**{key: samples[key] * factor for key, factor in factors.items()})

    if own == DAY_SECONDS:
        phase = 0
        cell = _local_days(samples["stamp"].to_numpy(), label, extract.zone, local_timezone) + 1
        values = one_per_interval(samples.assign(cell=cell, moved=0.0), findings)
        reach = int(cell.max())
    else:
        ends = TO_END[label] * widths + samples["stamp"].to_numpy()
        phase = _phase(
            ends[np.argmax(widths == widths.max()) :], own, step, trained, local_timezone
        )
        ends -= phase
        widths = np.minimum(widths, own) if widths.max() > own else widths
        values, reach = _snap(samples, ends, widths, own, findings)
    learned = (trained.own_step, trained.own_phase, trained.categories) if trained else None
    own_step, own_phase, categories = learned or (own, phase, categories)
    layout = replace(extract.layout, own_step=own_step, own_phase=own_phase, categories=categories)
    source = replace(source, label=label, step=in_words(step))
    grids = (
        _grid(phase, own, local_timezone),
        coarse_grid(source, layout, local_timezone),
    )
    values = _in_scope(values.drop(columns=["stamp", "moved"]), grids[0], scope)
    _require_modest_grid(values)
    return Placed(source, layout, values, *grids, reach)


def coarse_grid(source: Source, layout: Layout, local_timezone: str) -> Grid:
    """The grid that a source which has been read before is averaged to."""
    assert source.step is not None
    return _grid(_coarse_phase(layout, local_timezone), _step_seconds(source.step), local_timezone)


def _step_seconds(step: str) -> int:
    return round(parse_duration(step.removesuffix(OR_COARSER), "data.step").total_seconds())


def _grid(phase: int, step: int, local_timezone: str) -> Grid:
    anchor = instant(phase)
    if step == DAY_SECONDS:
        anchor = to_utc(pd.DatetimeIndex(["1970-01-01"]), local_timezone)[0]
    return Grid(anchor, pd.Timedelta(seconds=step), local_timezone)


def _coarse_phase(layout: Layout, local_timezone: str) -> int:
    """The first edge of the training file's own grid from local standard midnight on."""
    midnight = -round(3600 * standard_offset(local_timezone))
    return midnight + (layout.own_phase - midnight) % layout.own_step


def _choose_steps(
    stamps: np.ndarray, widths: np.ndarray, asked: int | None, source: Source, findings: Findings
) -> tuple[int, int]:
    """The step to check at, and the step to average to."""
    first, changes = int(widths[0]), np.flatnonzero(widths != widths[0])
    own = lcm(first, *np.unique(widths[changes]).tolist())
    usual = next(step for step in DEFAULT_STEPS if step % first == 0)
    step = asked or (first if first >= FINEST_DEFAULT else usual)
    if step % own and (source.step or "").endswith(OR_COARSER):
        step = own if own > step else lcm(own, step)
        findings.warn(f"The data cannot fill data.step={source.step}, so it is {in_words(step)}.")
    if len(changes):
        change = (
            f"The step changes from {in_words(first)} to {in_words(widths[changes[0]])} "
            f"on {instant(stamps[changes[0]]):%Y-%m-%d}."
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


def _phase(ends: np.ndarray, own: int, step: int, layout: Layout | None, zone: str) -> int:
    found = find_phase(ends, own)
    if layout is None or (step == DAY_SECONDS and own != layout.own_step):
        return found
    trained = _coarse_phase(layout, zone) % own
    apart = float(distance_to_grid(found, trained, own))
    if apart >= 0.25 * own and np.median(distance_to_grid(ends, trained, own)) >= 0.45 * own:
        raise HeliocastError(
            f"The intervals lie {in_words(apart)} off those of the training data, so they cannot "
            "stand in for them. Check data.label and data.timezone, or train on this kind of file."
        )
    return trained


def _snap(
    samples: pd.DataFrame, ends: np.ndarray, widths: np.ndarray, own: int, findings: Findings
) -> tuple[pd.DataFrame, int]:
    """Each sample in its nearest interval. A stretch at a finer step is averaged to `own`."""
    cell = np.floor(ends / widths + 0.5).astype(int)
    moved = np.abs(ends - cell * widths)
    findings.count("stamps off the grid moved to the nearest interval", (moved >= 1).sum())
    samples = samples.assign(cell=_column(cell, samples), moved=_column(moved, samples))
    reach = int(cell[-1] * widths[-1] // own)
    if (widths == own).all():
        return one_per_interval(samples, findings), reach
    parts = []
    for width in np.unique(widths)[::-1]:
        part = one_per_interval(samples[widths == width], findings).select_dtypes(["number", bool])
        groups = part.groupby(-(-part.index * width // own))
        means = groups.mean().where(groups.count() >= MIN_COVERAGE * own / width)
        parts.append(means.assign(conflict=groups["conflict"].any()))
    return pd.concat(parts).groupby(level=0).first(), reach


def _column(values: np.ndarray, samples: pd.DataFrame) -> pd.Series:
    """pandas would copy a bare array."""
    return pd.Series(values, samples.index, copy=False)


def _local_days(stamps: np.ndarray, label: str, zone: str | None, local: str) -> np.ndarray:
    """The number of the day that each daily stamp names."""
    instants = pd.to_datetime(stamps.round().astype(int), unit="s", utc=True)
    slack = 0
    if zone is None and (stamps % DAY_SECONDS).any():
        zone, slack = local, 3 * 3600  # these are midnights in some zone near ours
    wall = to_wall(instants, zone or "UTC").to_numpy()
    seconds = (wall - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
    shift = {"start": slack, "middle": 0, "end": -max(slack, 3600) - 1}[label]
    return ((seconds + shift) // DAY_SECONDS).astype(int)


def _roughly_in_scope(samples: pd.DataFrame, scope: Scope) -> pd.DataFrame:
    """Spare the later steps a long history. The margin allows for any label and step."""
    if scope.keep is None:
        return samples
    stamps, margin = samples["stamp"].to_numpy(), 2 * DAY_SECONDS
    limit = np.inf if scope.until is None else scope.until.timestamp()
    good = stamps[(stamps <= limit - margin) & samples["value"].notna().to_numpy()]
    first = good[-1] - scope.keep.total_seconds() - margin if len(good) else -np.inf
    kept = samples[(stamps >= first) & (stamps <= limit + CLEAR_SKY_AHEAD.total_seconds())]
    return kept if len(kept) else samples.iloc[:1]


def _in_scope(values: pd.DataFrame, own: Grid, scope: Scope) -> pd.DataFrame:
    """Without what ends after `until`, but for the clear sky, and what is older than `keep`."""
    if scope.until is not None:
        known = values.index <= own.floor(scope.until)
        soon = values.index <= own.floor(scope.until + CLEAR_SKY_AHEAD)
        ahead = values[soon & ~known].filter(["clear_sky"]).dropna(how="all")
        values = pd.concat([values[known], ahead]) if ahead.size else values[known]
    if scope.keep is not None and len(good := values.index[values["value"].notna()]):
        values = values[values.index >= good[-1] - scope.keep // own.step]
    return values


def _require_modest_grid(values: pd.DataFrame) -> None:
    length = int(np.ptp(values.index)) if len(values) else 0
    require_within(length, MAX_INTERVALS, "intervals from its first stamp to its last")
    if length > max(1_000_000, SPARSEST * len(values)):
        raise HeliocastError(
            f"Only {len(values):,} of the {length:,} intervals from the first stamp to the last "
            "have a row. Check data.time, or narrow data.path to one period."
        )
