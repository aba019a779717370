"""From sorted samples to values on the file's own intervals. Times are in seconds.

Categorical `data.past` columns as shares, which can be averaged like any other.
"""

from dataclasses import dataclass
from math import lcm
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import to_wall
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.findings import Findings
from heliocast.data.measurements import irregular
from heliocast.data.measurements.averaging import MIN_COVERAGE
from heliocast.data.measurements.counters import increments
from heliocast.data.measurements.grid import (
    DAY_SECONDS,
    TO_END,
    asked_step,
    choose_phase,
    choose_steps,
    coarse_phase,
    find_phase,
    in_words,
    one_per_interval,
    one_per_timestamp,
    sample_steps,
)
from heliocast.data.measurements.irregular import IRREGULAR, MIXED, REGULAR, Resampler
from heliocast.data.measurements.samples import Extract
from heliocast.data.site_data import Layout
from heliocast.data.tables.files import MAX_CATEGORIES
from heliocast.data.tables.numbers import PAST
from heliocast.data.tables.timestamps import standard_offset
from heliocast.data.tables.units import is_energy, to_watts


def as_shares(samples: pd.DataFrame, trained: dict[str, list[str]]) -> tuple[pd.DataFrame, dict]:
    """A column `name=category` for each category in order of appearance, and those categories.

    A live file gets the categories of the training file, whichever it holds itself.
    """
    columns: dict[Any, Any] = {}
    categories = {}
    for key, cells in samples.items():
        name = str(key).removeprefix(PAST)
        if key == name or pd.api.types.is_numeric_dtype(cells):
            columns[key] = cells
            continue
        cells = cells.astype("str").str.normalize("NFKC")
        folded = cells.str.lower()
        found = trained.get(name) or cells[~folded.duplicated()].dropna()
        if len(found) > MAX_CATEGORIES:
            raise HeliocastError(
                f"The column {name} holds {len(found):,} different texts, and the limit is "
                f"{MAX_CATEGORIES} categories. Leave it out of data.past, or group its values."
            )
        categories[name] = list(found)
        for category in found:
            share = np.where(cells.isna(), np.nan, folded == category.lower())
            columns[f"{key}={category}"] = share
    return (pd.DataFrame(columns) if categories else samples), categories


@dataclass(frozen=True)
class Intervals:
    """Values at the `own` step, indexed as in `Placed`, and the `step` to average them to."""

    values: pd.DataFrame
    reach: int
    own: int
    phase: int
    step: int
    label: str
    sampling: str = REGULAR


def sample_widths(
    samples: pd.DataFrame, extract: Extract, trained: Layout | None
) -> np.ndarray | None:
    """The length of each sample's interval, or None if the rows come at irregular times."""
    source, timestamps = extract.source, samples["timestamp"].to_numpy()
    expected = trained.own_step if trained else None
    if extract.length is not None and 0 < extract.length.total_seconds() <= 1.05 * DAY_SECONDS:
        expected = round(extract.length.total_seconds())
        expected = DAY_SECONDS if expected > 0.95 * DAY_SECONDS else expected
    expected = expected or (asked_step(source) if len(samples) < 2 else None)
    if extract.length is not None or "flag" in samples:  # the file gives its intervals
        return sample_steps(timestamps, expected)
    if trained and trained.sampling != REGULAR:
        return None
    try:
        widths = sample_steps(timestamps, expected)
    except HeliocastError:
        if irregular.can_resample(timestamps):
            return None
        raise
    fits = irregular.fits_steps(timestamps, widths, bool(source.counter))
    if not fits and (valued := samples["value"].notna().to_numpy()).any():
        # Rows without a value may be another sensor's.
        fits = irregular.fits_steps(timestamps[valued], widths[valued], bool(source.counter))
    return widths if fits or not irregular.can_resample(timestamps) else None


def snapped(
    samples: pd.DataFrame,
    widths: np.ndarray,
    extract: Extract,
    trained: Layout | None,
    local_timezone: str,
    findings: Findings,
) -> Intervals:
    """Each row is an interval."""
    source, rounding = extract.source, _rounding(extract.source)
    own, step = choose_steps(samples["timestamp"].to_numpy(), widths, source, findings)
    if trained and (as_trained := lcm(own, trained.own_step)) < step and step % as_trained == 0:
        own = as_trained
    label = source.label or ("start" if own == DAY_SECONDS else "end")
    if source.counter:
        widths = widths[np.unique(samples["timestamp"].to_numpy().round(3), return_index=True)[1]]
        samples = one_per_timestamp(samples, 0, findings)
    samples = _converted(samples, extract, widths, 1.5 * widths, findings)
    timestamps, phase = samples["timestamp"].to_numpy(), 0
    if own == DAY_SECONDS:
        cell = _local_days(timestamps, label, extract.zone, local_timezone) + 1
        values = one_per_interval(samples.assign(cell=cell, moved=0.0), rounding, findings)
        reach = int(cell.max())
    else:
        ends = TO_END[label] * widths + timestamps
        coarsest = np.argmax(widths == widths.max())
        phase = choose_phase(ends[coarsest:], own, step, trained, local_timezone)
        ends -= phase
        widths = np.minimum(widths, own) if widths.max() > own else widths
        values, reach = _snap(samples, ends, widths, own, rounding, findings)
    return Intervals(values.drop(columns=["timestamp", "moved"]), reach, own, phase, step, label)


def resampled(
    samples: pd.DataFrame,
    extract: Extract,
    trained: Layout | None,
    site: Site,
    until: pd.Timestamp | None,
    findings: Findings,
) -> Intervals:
    """Rows come at any time, perhaps beside regular ones."""
    source, zone = extract.source, site.local_timezone
    backward = is_energy(extract.units["value"])
    rounding = 0 if source.counter else _rounding(source) / to_watts(extract.units["value"], 900)
    samples = one_per_timestamp(samples, rounding, findings)
    timestamps, asked = samples["timestamp"].to_numpy(), asked_step(source)
    steady, own = irregular.steady_step(timestamps), irregular.default_step(timestamps)
    sampling = MIXED if steady else IRREGULAR
    own = steady or (asked if asked and (asked <= 3600 or asked % own) else own)
    if trained and trained.own_step < DAY_SECONDS:
        own, sampling = trained.own_step, IRREGULAR if trained.sampling == IRREGULAR else MIXED
    own, step = choose_steps(timestamps, np.array([own]), source, findings)
    label = source.label or ("end" if steady or backward else "start")
    phase = -round(3600 * standard_offset(zone)) % own
    if trained:
        phase = coarse_phase(trained, zone) % own
    elif steady:
        regular = timestamps[1:][np.diff(timestamps).round() == own]
        phase = find_phase(regular + TO_END[label] * own, own)

    resampler, ends = Resampler(own, phase, site), np.full(len(samples), np.nan)
    if sampling == MIXED:
        ends = resampler.interval_ends(timestamps, TO_END[label])
    spans = np.where(np.isnan(ends), np.diff(timestamps, prepend=np.nan), own)
    samples = _converted(samples, extract, spans, 1.5 * resampler.hold, findings)
    values = resampler.means(samples, ends, backward, until.timestamp() if until else None)
    findings.note(
        f"Rows come at irregular times, so each {in_words(own)} interval is their time-weighted "
        f"mean. A value lasts until the next row, for at most {in_words(resampler.hold)}."
    )
    reach = int(values.index[-1] if len(values) else (timestamps[-1] - phase) // own)
    return Intervals(values, reach, own, phase, step, label, sampling)


def _converted(
    samples: pd.DataFrame, extract: Extract, spans: np.ndarray, longest: Any, findings: Findings
) -> pd.DataFrame:
    """In W/m² or kW. `spans` are the seconds over which each row's energies were gathered.

    Of an energy gathered for more than `longest` seconds, it is unknown when it came.
    """
    source, converted = extract.source, {}
    for key in extract.units.keys() & set(samples):
        unit, values, seconds = extract.units[key], samples[key].to_numpy(), spans
        if source.counter and is_energy(unit) and not key.startswith(PAST):
            values, seconds = increments(samples["timestamp"].to_numpy(), values, findings)
        if is_energy(unit):
            values = np.where((seconds > longest) & (values != 0), np.nan, values)
        factor = to_watts(unit, seconds) * ((source.scale or 1) if key == "value" else 1)
        converted[key] = as_column(values * factor, samples)
    return samples.assign(**converted)


def _rounding(source: Source) -> float:
    """By how much two exports of one value may differ, in W/m² or kW."""
    return 0.002 if source.power else 0.5


def _snap(
    samples: pd.DataFrame,
    ends: np.ndarray,
    widths: np.ndarray,
    own: int,
    rounding: float,
    findings: Findings,
) -> tuple[pd.DataFrame, int]:
    """Each sample in its nearest interval. A stretch at a finer step is averaged to `own`."""
    cell = np.floor(ends / widths + 0.5).astype(int)
    moved = np.abs(ends - cell * widths)
    findings.count("timestamps off the grid moved to the nearest interval", (moved >= 1).sum())
    samples = samples.assign(cell=as_column(cell, samples), moved=as_column(moved, samples))
    reach = int(cell[-1] * widths[-1] // own)
    if (widths == own).all():
        return one_per_interval(samples, rounding, findings), reach
    parts = []
    for width in np.unique(widths)[::-1]:
        part = one_per_interval(samples[widths == width], rounding, findings).select_dtypes(
            ["number", bool]
        )
        groups = part.groupby(-(-part.index * width // own))
        means = groups.mean().where(groups.count() >= MIN_COVERAGE * own / width)
        parts.append(means.assign(conflict=groups["conflict"].any()))
    return pd.concat(parts).groupby(level=0).first(), reach


def as_column(values: np.ndarray, samples: pd.DataFrame) -> pd.Series:
    """pandas would copy a bare array."""
    return pd.Series(values, samples.index, copy=False)


def _local_days(timestamps: np.ndarray, label: str, zone: str | None, local: str) -> np.ndarray:
    """The number of the day that each daily timestamp names."""
    instants = pd.to_datetime(timestamps.round().astype(int), unit="s", utc=True)
    slack = 0
    if zone is None and (timestamps % DAY_SECONDS).any():
        zone, slack = local, 3 * 3600  # these are midnights in some zone near ours
    wall = to_wall(instants, zone or "UTC").to_numpy()
    seconds = (wall - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
    shift = {"start": slack, "middle": 0, "end": -max(slack, 3600) - 1}[label]
    return ((seconds + shift) // DAY_SECONDS).astype(int)
