"""From timestamped samples to a regular grid at the file's own step. Times are in seconds."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliocast.core.clock import Grid
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.findings import Findings
from heliocast.data.measurements.counters import require_no_counter
from heliocast.data.measurements.files import CLEAR_SKY_AHEAD
from heliocast.data.measurements.grid import (
    DAY_SECONDS,
    coarse_grid,
    in_order,
    in_words,
    make_grid,
    without_strays,
)
from heliocast.data.measurements.intervals import (
    as_column,
    as_shares,
    resampled,
    sample_widths,
    snapped,
)
from heliocast.data.measurements.samples import Extract
from heliocast.data.site_data import Layout
from heliocast.data.tables.files import MAX_INTERVALS, require_within
from heliocast.data.tables.providers import CLEAN

MAX_SPARSITY = 1000  # intervals for each sample, in a grid of over a million


@dataclass(frozen=True)
class Scope:
    """The arguments of `load_measurements` that say which part of the data is wanted."""

    live: bool = False
    until: pd.Timestamp | None = None
    keep: pd.Timedelta | None = None


@dataclass(frozen=True)
class Placed:
    """`values` is in W/m² or kW, and its index numbers each interval by its last edge on `own`.

    `grid` is the one to average to. The file has rows, if only empty ones, up to edge `reach`.
    """

    source: Source
    layout: Layout
    values: pd.DataFrame
    own: Grid
    grid: Grid
    reach: int


def place(
    extract: Extract, trained: Layout | None, site: Site, scope: Scope, findings: Findings
) -> Placed:
    """The samples in their intervals, in the target's unit."""
    source, timestamps = extract.source, extract.values["timestamp"].to_numpy()
    seconds = timestamps.astype("datetime64[us]", copy=False).view(np.int64) / 1e6
    samples = in_order(
        extract.values.assign(timestamp=as_column(seconds, extract.values)), findings
    )
    samples = _roughly_in_scope(without_strays(samples, scope.live, scope.until, findings), scope)
    samples, categories = as_shares(samples, trained.categories if trained else {})
    if trained is None and source.counter is None and extract.layout.format != CLEAN.name:
        require_no_counter(samples["timestamp"].to_numpy(), samples["value"].to_numpy())

    widths = sample_widths(samples, extract, trained)
    if widths is None:
        found = resampled(samples, extract, trained, site, scope.until, findings)
    else:
        found = snapped(samples, widths, extract, trained, site.local_timezone, findings)
    layout = replace(extract.layout, own_step=found.own, own_phase=found.phase)
    layout = replace(layout, categories=categories, sampling=found.sampling)
    if trained:
        layout = replace(layout, own_step=trained.own_step, own_phase=trained.own_phase)
        layout = replace(layout, categories=trained.categories)
    source = replace(source, label=found.label, step=in_words(found.step))
    own = make_grid(found.phase, found.own, site.local_timezone)
    values = _in_scope(found.values, own, scope)
    _require_modest_grid(values)
    grid = coarse_grid(source, layout, site.local_timezone)
    return Placed(source, layout, values, own, grid, found.reach)


def _roughly_in_scope(samples: pd.DataFrame, scope: Scope) -> pd.DataFrame:
    """Spare the later steps a long history. The margin allows for any label and step."""
    if scope.keep is None:
        return samples
    timestamps, margin = samples["timestamp"].to_numpy(), 2 * DAY_SECONDS
    limit = np.inf if scope.until is None else scope.until.timestamp()
    good = timestamps[(timestamps <= limit - margin) & samples["value"].notna().to_numpy()]
    first = good[-1] - scope.keep.total_seconds() - margin if len(good) else -np.inf
    kept = samples[(timestamps >= first) & (timestamps <= limit + CLEAR_SKY_AHEAD.total_seconds())]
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
    require_within(length, MAX_INTERVALS, "intervals from its first timestamp to its last")
    if length > max(1_000_000, MAX_SPARSITY * len(values)):
        raise HeliocastError(
            f"Only {len(values):,} of the {length:,} intervals from the first timestamp to the "
            "last have a row. Check data.time, or narrow data.path to one period."
        )
