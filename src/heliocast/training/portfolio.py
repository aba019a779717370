"""`portfolio=` in a run: choosing the groups, calibrating their totals, and writing the results."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import to_wall
from heliocast.core.errors import HeliocastError
from heliocast.core.files import atomic, csv_text, write_text
from heliocast.core.settings import check
from heliocast.core.sun import Site
from heliocast.data.findings import listing
from heliocast.data.site_data import SiteData
from heliocast.features.split import Split
from heliocast.forecast.engine import Engine, Forecasts
from heliocast.forecast.portfolio import PlantSums, plant_groups
from heliocast.training.results import Results

log = logging.getLogger(__name__)

TABLE = "portfolio.parquet"
TOTALS = "portfolio_totals.parquet"
METRICS = "portfolio_metrics.csv"
TOTALS_METRICS = "portfolio_totals_metrics.csv"
FILES = (TABLE, TOTALS, METRICS, TOTALS_METRICS)

MAX_ISSUE_TIMES = 1500  # calibration forecasts from at most this many in each half of the history
MAX_ROWS = 30_000_000  # the limit on a test period's rows of totals, which are held in memory


def assign_groups(engine: Engine, config: Mapping[str, Any], sites: Sequence[SiteData]) -> None:
    """Give the engine the groups that `portfolio` asks for, if their plants can be added up."""
    key = config.get("portfolio")
    if key is None:
        return
    check("portfolio", key, str)
    if not sites[0].target.is_power:
        raise HeliocastError(
            "portfolio adds up the power of plants, and these sites measure irradiance. "
            "Name each plant's meter with data.power, or leave portfolio out."
        )
    names = [site.site.name for site in sites]
    groups = plant_groups(key, names, config["data"]["sites"])
    if ungrouped := [name for name in names if name not in groups]:
        log.warning("Warning: in no total, as their %s is empty: %s.", key, listing(ungrouped))
    first_of_group: dict[str, SiteData] = {}
    for site in sites:
        if group := groups.get(site.site.name):
            _require_same_times(engine, first_of_group.setdefault(group, site), site)
    engine.portfolio.assign(key, groups)


def require_room(engine: Engine, issue_times: int) -> None:
    """Refuse totals that are too many to hold, given the test period's issue times at one site."""
    rows = len(set(engine.portfolio.groups.values())) * issue_times * engine.task.leads
    if rows > MAX_ROWS:
        raise HeliocastError(
            f"That is {rows:,} forecasts of totals, and the limit is {MAX_ROWS:,}. Make fewer "
            "groups, shorten horizon or split.test_length, or set issue_at."
        )


def group_record(engine: Engine, sites: Sequence[Site]) -> dict[str, Any]:
    """For `run.json`: each group with its plants and its time zone, if there are any."""
    zones = {site.name: site.local_timezone for site in sites}
    groups: dict[str, dict[str, Any]] = {}
    for plant, name in engine.portfolio.groups.items():
        group = {"name": name, "local_timezone": zones[plant], "plants": []}
        groups.setdefault(name, group)["plants"].append(plant)
    return {"portfolio": list(groups.values())} if groups else {}


def calibrate_totals(
    engine: Engine, split: Split, in_pieces: Callable[[np.ndarray], list[np.ndarray]]
) -> None:
    """Calibrate the totals of a fitted engine on its training period.

    Each half of the days is forecast by the copy of the method that has not learned from it.

    Args:
        in_pieces: Cuts issue rows into parts whose forecast tables are small.
    """
    groups = engine.portfolio.groups
    if not groups or not engine.method.halves:
        return
    store, issue_rows = split.train
    timeline = store.timeline
    sums = PlantSums(groups)
    for half, days in _held_out_engines(engine):
        is_held_out = np.isin(timeline.day, days) & ~timeline.dark
        ends = pd.DatetimeIndex(np.unique(timeline.end[is_held_out]), tz="UTC")
        dates = days.astype("datetime64[D]").astype(str)

        # A total needs all its plants, so the same issue times are drawn for each.
        held_out_so_far = np.cumsum(is_held_out)
        reaches_one = held_out_so_far[issue_rows + engine.task.leads] > held_out_so_far[issue_rows]
        times = np.unique(timeline.end[issue_rows[reaches_one]])
        size = min(split.calibration_size(len(times)), MAX_ISSUE_TIMES)
        times = np.random.default_rng(engine.seed).permutation(times)[:size]
        for rows in in_pieces(issue_rows[np.isin(timeline.end[issue_rows], times)]):
            table, totals = half.forecast(store, rows, live=True)
            sums.add(
                table[table["end"].isin(ends) & table["observed"].notna()],
                totals[totals["day"].isin(dates) & totals["observed"].notna()],
            )
    engine.portfolio.fit(sums)


def write_portfolio(folder: Path, forecasts: Mapping[str, Sequence[Forecasts]]) -> None:
    """Write the totals' test forecasts and their scores. Without any, remove an earlier run's.

    Args:
        forecasts: The totals of each fold, for `validation` and for `test`.
    """
    for name in FILES:
        for path in [folder / name, *folder.glob(f".{name}.*.part")]:  # left by a killed run
            path.unlink(missing_ok=True)
    if not forecasts:
        return
    for name, tables in zip((TABLE, TOTALS), zip(*forecasts["test"], strict=True), strict=True):
        with atomic(folder / name) as scratch:
            pd.concat(tables, ignore_index=True).to_parquet(scratch, index=False)

    scores: dict[str, list[pd.DataFrame]] = {METRICS: [], TOTALS_METRICS: []}
    for split, pieces in forecasts.items():
        results = Results(split)
        for piece in pieces:
            results.add(piece)
        scores[METRICS] += results.metrics()
        scores[TOTALS_METRICS] += results.totals_metrics()
    for name, parts in scores.items():
        if parts:
            write_text(folder / name, csv_text(pd.concat(parts, ignore_index=True)))


def _held_out_engines(engine: Engine) -> Iterator[tuple[Engine, np.ndarray]]:
    """The engine as fitted without each half of the history, and that half's local days."""
    for method, days in engine.method.halves:
        half = copy(engine)
        half.method = copy(engine.method)
        half.method.method = method
        yield half, days


def _require_same_times(engine: Engine, first: SiteData, other: SiteData) -> None:
    """Refuse two plants whose intervals, or whose daily issue times, do not coincide."""
    task = engine.task
    names = f"{first.site.name} and {other.site.name}"
    if task.daily or task.issue_at is not None or task.hours:
        days = pd.date_range(first.grid.anchor, periods=366)
        clocks = [to_wall(days, each.site.local_timezone) for each in (first, other)]
        if not clocks[0].equals(clocks[1]):
            raise HeliocastError(
                f"{names} keep different local times, so their forecasts cannot be added up. "
                "Give them one data.local_timezone, or put them in different groups."
            )
    if not task.daily and (first.grid.anchor - other.grid.anchor) % task.step:
        raise HeliocastError(
            f"The intervals of {names} begin at different times, so they cannot be added up. "
            "Check data.label, or give both a coarser data.step."
        )
