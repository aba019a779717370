"""An archive as the tables that `heliocast report` compares."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd

from heliocast.core.clock import format_duration
from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.target import shown_unit
from heliocast.data.findings import listing
from heliocast.data.reader import named_sites
from heliocast.evaluate.metrics import MAX_ZENITH
from heliocast.forecast.result import Setup
from heliocast.report.comparison.contenders import GivenTable
from heliocast.service.archive import Archive
from heliocast.service.scoring import check_skill, read_measured, with_observed

Kind = tuple[str, str]  # a step and a unit: forecasts of different kinds do not compare


def live_tables(
    archive: Archive, keys: Mapping[str, Any], max_zenith: float = MAX_ZENITH
) -> list[GivenTable]:
    """The archive's forecasts with what has been measured since, and a note on their skill.

    Models that took over from each other are one entry. Runs that issued side by side are several.

    Args:
        keys: `data.*` keys without their prefix, which name the measurements.
    """
    tables: dict[Kind, list[pd.DataFrame]] = defaultdict(list)
    setups: dict[Kind, list[Setup]] = defaultdict(list)
    problems = {}
    for site in _sites(archive, keys):
        forecasts, by_kind = archive.forecasts(site), defaultdict(list)
        for setup in archive.setups(site).values():
            by_kind[format_duration(setup.task.step), setup.station.target.unit].append(setup)
        for kind, alike in by_kind.items():
            try:
                measured = read_measured(alike[-1].station, keys)
            except HeliocastError as error:
                problems[site] = str(error)
                continue
            own = forecasts[forecasts["model_id"].isin([each.provenance.id for each in alike])]
            scored = with_observed(own, measured, alike[-1], max_zenith)
            if scored["scored"].any():
                tables[kind].append(scored[scored["observed"].notna()])
                setups[kind] += alike
            else:
                problems[site] = "None of its daylight forecasts has been measured yet."
    if not tables:
        causes = "\n".join(f"{site}: {cause}" for site, cause in list(problems.items())[:5])
        raise HeliocastError(f"Nothing in {archive.path} can be scored.\n{causes}".strip())
    notes = [f"{site} is left out. {cause}" for site, cause in problems.items()]
    given = []
    for kind, parts in tables.items():
        suffix = f" at {kind[0]} in {shown_unit(kind[1])}" if len(tables) > 1 else ""
        entries = _entries(pd.concat(parts, ignore_index=True))
        zones = {each.station.site.name: each.station.site.local_timezone for each in setups[kind]}
        for run, table in entries.items():
            name = f"{run}{suffix} (live)"
            models = [each.provenance for each in setups[kind]]
            if check := check_skill(table, models, next(iter(zones.values()))):
                notes.insert(0, f"{name}: {check}")
            table = table.drop(columns=["run", "model"])
            given.append(GivenTable(name, table, archive.path, zones, notes))
            notes = []
    return given


def _sites(archive: Archive, keys: Mapping[str, Any]) -> list[str]:
    archived, named = archive.sites(), named_sites(keys)
    for name in set(named) - set(archived):
        raise HeliocastError(
            f"{archive.path} has no forecast for data.site={name}. {did_you_mean(name, archived)}"
        )
    if len(named or archived) > 1 and not keys.get("sites"):
        raise HeliocastError(
            f"{archive.path} holds forecasts for {listing(archived)}. Name their measurements "
            "with data.sites, or choose one with data.site and give its data.path."
        )
    return named or archived


def _entries(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    runs = table["run"].astype(str)
    issues = table[["site", "issue_time"]].assign(run=runs).drop_duplicates()
    if issues.duplicated(["site", "issue_time"]).mean() > 0.25:
        return {str(run): rows for run, rows in table.groupby(runs, sort=False)}
    # On the day of a change, both the old run and the new may have issued for a time.
    first = runs == runs.groupby([table["site"], table["issue_time"]]).transform("first")
    return {" then ".join(runs.unique()): table[first]}
