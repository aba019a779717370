"""The report's tables on where a forecast goes wrong.

They give its errors by sky, hour, month and site, its record on large ramps, the reliability of its
quantiles, the errors of its daily totals, and what it loses without each input.

An *entry* is a row of the leaderboard: one method, with one or more seeds. The tables name it in
their column `run`.
"""

import calendar
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import GHI, PER_MILLE
from heliocast.evaluate.formulas import ratio
from heliocast.evaluate.metrics import ALL, plain_lead
from heliocast.evaluate.ranking import SPREAD
from heliocast.evaluate.totals import SCORES as TOTALS_SCORES
from heliocast.evaluate.totals import score_totals
from heliocast.report.comparison.common_rows import CommonRows, locate, scores_with_skill
from heliocast.report.comparison.contenders import Contender, Entry, Run, one_line
from heliocast.report.comparison.forecast_files import Columns

SKIES = ("overcast", "partly cloudy", "clear")
SKY_LIMITS = (0.45, 0.85)  # the daily clear-sky indices that separate those three kinds of sky
GROUP_SCORES = (
    *("n", "rmse", "mae", "mbe", "nrmse", "skill", "skill_nwp"),
    *("rmse_peak", "mae_peak", "mbe_peak"),
)

RAMP_QUANTILE = 0.9  # a ramp is a change larger than this share of all changes
# These two are per mille of the peak, which for GHI is W/m².
MIN_RAMP = 10.0  # a smaller change is never a ramp, so that a cloudless period has none
MIN_CLEAR_SKY = 10.0  # a change counts only if the clear sky at its start exceeds this
MAX_CLEAR_SKY_INDEX = 1.5
DAY_SECONDS = 86_400

IMPORTANCE_FILE = "importance.csv"
PORTFOLIO_TOTALS_FILE = "portfolio_totals.parquet"
TOTALS_FILE = "totals.parquet"
TOTALS_KEY = ["site", "issue_time", "day"]


class Breakdowns:
    """Collects the tables by condition, of ramps and of reliability, one forecast at a time."""

    def __init__(self, rows: CommonRows) -> None:
        self._rows = rows
        self._groupings = _groupings(rows)
        self._ramps = Ramps(rows)
        # By the table's name and then the entry's: one table for each seed.
        self._tables: dict[str, dict[str, list[pd.DataFrame]]] = defaultdict(dict)

    def add(self, run: str, forecasts: Columns) -> None:
        """Take in one seed's forecasts of the entry named `run`."""
        tables = {
            name: _scores_by_group(name, grouping, forecasts["forecast"], self._rows)
            for name, grouping in self._groupings.items()
        }
        tables["ramps"] = self._ramps.table(forecasts["forecast"])
        tables["reliability"] = _reliability(forecasts, self._rows.observed)
        for name, table in tables.items():
            self._tables[name].setdefault(run, []).append(table)

    def tables(self) -> dict[str, pd.DataFrame]:
        """By name, each with a first column `run`, and with means over the seeds."""
        tables = {}
        for name, by_run in self._tables.items():
            means = {run: _mean_over_seeds(seeds) for run, seeds in by_run.items()}
            tables[name] = pd.concat(means, names=["run"]).reset_index("run").reset_index(drop=True)
        return tables


def _mean_over_seeds(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The seeds' mean table. Columns that all share are not averaged, so counts stay integers."""
    first, *others = tables
    differing = [
        name
        for name in first.select_dtypes("number")
        if not all(first[name].equals(other[name]) for other in others)
    ]
    means = pd.concat(tables)[differing].groupby(level=0).mean()
    return first.assign(**{str(name): values for name, values in means.items()})


class Grouping(NamedTuple):
    """A division of the rows, such as by month: each row's position in the groups' labels."""

    group_of_row: np.ndarray
    labels: list


def _groupings(rows: CommonRows) -> dict[str, Grouping]:
    """Those of `sky`, `hour`, `month` and `site` that these rows allow."""
    groupings = {}
    if "clear_sky" in rows.shared:
        groupings["sky"] = _by_sky(rows)
    if not rows.is_daily:
        hours = rows.middle.astype("datetime64[h]").astype(int) % 24
        groupings["hour"] = Grouping(hours, list(range(24)))
    months = rows.dates.astype("datetime64[M]").astype(int) % 12
    groupings["month"] = Grouping(months[rows.day], list(calendar.month_abbr[1:]))
    if len(rows.sites) > 1:
        groupings["site"] = Grouping(rows.site, [one_line(site) for site in rows.sites])
    return groupings


def _by_sky(rows: CommonRows) -> Grouping:
    """Group by each day's sky. Grouping single rows by what was observed would fake a bias."""
    site_day = rows.at_site(rows.day)
    clear_sky = rows.shared["clear_sky"]
    known = np.isfinite(clear_sky)
    measured_total = np.bincount(site_day, np.where(known, rows.observed, 0))
    clear_sky_total = np.bincount(site_day, np.where(known, clear_sky, 0))
    index = ratio(measured_total, clear_sky_total)
    labels = [*SKIES, "unknown"]
    sky = np.where(np.isnan(index), labels.index("unknown"), np.digitize(index, SKY_LIMITS))
    return Grouping(sky[site_day], labels)


def _scores_by_group(
    name: str, grouping: Grouping, forecast: np.ndarray, rows: CommonRows
) -> pd.DataFrame:
    """A row for each group that has rows, with its label in the column `name`."""

    def add_up(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(grouping.group_of_row, values, minlength=len(grouping.labels))

    sums = rows.sums({"forecast": forecast}, add_up)
    scores = scores_with_skill(sums, rows.reference_sums(add_up))
    shown = {score: scores[score] for score in GROUP_SCORES if score in scores}
    table = pd.DataFrame({name: grouping.labels, **shown})
    return table[table["n"] > 0]


class Ramps:
    """Finds the large changes in the measurements, and counts how many a forecast predicted.

    A change is measured beyond what the sun's own course explains, and a ramp is one of the largest
    tenth at its lead. A change counts from the measurement at the issue time. For forecasts that
    are issued once a day, it counts from the interval before, and the forecast's change from its
    own value there. A *call* is a ramp in the forecast, and a *hit* is a call that came true.
    All values are per mille of the peak, which for GHI is W/m².
    """

    def __init__(self, rows: CommonRows) -> None:
        self._rows = rows
        self._measured = self._per_mille(rows.observed)

        # Each change runs from a row in `_starts` to one in `_ends`.
        self._starts, self._ends = self._find_changes()
        self._sun_factor = np.ones(len(self._ends))
        self._ceiling = np.full(len(self._ends), np.inf)
        if "clear_sky" in rows.shared:
            clear_sky = self._per_mille(rows.shared["clear_sky"])
            usable = (clear_sky[self._starts] > MIN_CLEAR_SKY) & (clear_sky[self._ends] >= 0)
            self._starts = self._starts[usable]
            self._ends = self._ends[usable]
            self._sun_factor = clear_sky[self._ends] / clear_sky[self._starts]
            self._ceiling = MAX_CLEAR_SKY_INDEX * clear_sky[self._ends]

        if rows.once_a_day:  # a lead is only a time of day, so all are pooled
            self._lead_labels = rows.lead_labels[-1:]
            self._lead = np.zeros(len(self._ends), dtype=int)
        else:
            self._lead_labels = rows.lead_labels
            self._lead = rows.lead[self._ends]

        change = self._change(self._measured, self._measured)
        thresholds = pd.Series(np.abs(change)).groupby(self._lead).quantile(RAMP_QUANTILE)
        thresholds = thresholds.reindex(range(len(self._lead_labels)))
        self._thresholds = thresholds.clip(lower=MIN_RAMP).to_numpy()
        self._measured_direction = self._direction(change)

    def table(self, forecast: np.ndarray) -> pd.DataFrame:
        """A row for each lead that has ramps, from a forecast of the common rows."""
        forecast = self._per_mille(forecast)
        at_start = forecast if self._rows.once_a_day else self._measured
        called_direction = self._direction(self._change(at_start, forecast))
        is_ramp = self._measured_direction != 0
        error = (forecast - self._measured)[self._ends]

        ramps = self._add_up_by_lead(is_ramp)
        calls = self._add_up_by_lead(called_direction != 0)
        hits = self._add_up_by_lead(is_ramp & (called_direction == self._measured_direction))
        squared_errors = self._add_up_by_lead(np.where(is_ramp, error**2, 0))
        table = pd.DataFrame(
            {
                "lead_minutes": self._lead_labels,
                "threshold": self._thresholds,
                "ramps": ramps.astype(int),
                "calls": calls.astype(int),
                "caught": ratio(hits, ramps),
                "false_alarms": ratio(calls - hits, calls),
                "csi": ratio(hits, ramps + calls - hits),
                "rmse": np.sqrt(ratio(squared_errors, ramps)),
            }
        )
        if self._rows.unit != GHI.unit:
            table[["threshold", "rmse"]] /= PER_MILLE
            table = table.rename(columns={"threshold": "threshold_peak", "rmse": "rmse_peak"})
        return table[table["ramps"] > 0]

    def _per_mille(self, values: np.ndarray) -> np.ndarray:
        return values * (PER_MILLE / self._rows.peak)

    def _find_changes(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows at which changes start and end. Both must be among the common rows."""
        rows = self._rows
        # `number` names each row, and `start_number` the row from which its change counts.
        if rows.once_a_day:
            number = rows.interval * len(rows.leads) + rows.lead
            interval_before = rows.at_site(rows.end - rows.step_seconds)
            start_number = interval_before * len(rows.leads) + rows.lead - 1
            start_number[rows.lead == 0] = -1  # the first lead has none before it
        elif rows.is_daily:
            date = rows.middle.astype("datetime64[D]").astype(int)
            number = rows.at_site(date)
            start_number = rows.at_site(date - rows.lead_seconds // DAY_SECONDS)
        else:
            number = rows.interval
            start_number = rows.at_site(rows.end - rows.lead_seconds)
        numbers, row_of_number = np.unique(number, return_index=True)
        positions = locate(start_number, numbers)
        has_start = positions >= 0
        return row_of_number[positions[has_start]], np.flatnonzero(has_start)

    def _change(self, at_start: np.ndarray, at_end: np.ndarray) -> np.ndarray:
        """How far each end lies from what an unchanged sky would have given."""
        unchanged_sky = np.minimum(at_start[self._starts] * self._sun_factor, self._ceiling)
        return at_end[self._ends] - unchanged_sky

    def _direction(self, change: np.ndarray) -> np.ndarray:
        """1 for a ramp up, -1 for a ramp down, and 0 for a smaller change."""
        return np.where(np.abs(change) >= self._thresholds[self._lead], np.sign(change), 0)

    def _add_up_by_lead(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._lead, values, minlength=len(self._lead_labels))
        sums[-1] = sums.sum()  # the last label is for all leads
        return sums


def _reliability(forecasts: Columns, observed: np.ndarray) -> pd.DataFrame:
    """The share of observations at or below each quantile, which should equal its level."""
    shares = []
    for name, level in quantile_levels(forecasts).items():
        known = np.isfinite(forecasts[name])
        if known.any():
            shares.append((level, np.mean(observed[known] <= forecasts[name][known])))
    return pd.DataFrame(shares, columns=["level", "share_below"], dtype=float)


def daily_totals(entries: Sequence[Entry], rows: CommonRows) -> pd.DataFrame:
    """The scores of daily energy: a row for each entry that has totals, and each day ahead.

    They are pooled over sites, on the totals that all of those entries forecast.
    """
    common: pd.Index | None = None
    with_totals = []
    for entry in entries:
        keys_by_seed = [_read_totals(seed, rows).index for seed in entry.seeds]
        if any(keys.empty for keys in keys_by_seed):
            continue
        with_totals.append(entry)
        for keys in keys_by_seed:
            common = keys if common is None else common.intersection(keys)
    if common is None or common.empty:
        return pd.DataFrame()
    tables = [_score_entrys_totals(entry, rows, common) for entry in with_totals]
    return pd.concat(tables, ignore_index=True)


def _score_entrys_totals(entry: Entry, rows: CommonRows, keys: pd.Index) -> pd.DataFrame:
    by_seed = []
    for seed in entry.seeds:
        totals = _read_totals(seed, rows).loc[keys].reset_index()
        by_seed.append(score_totals(totals.assign(run="", model="")))
    scores = pd.concat(by_seed)
    by_day = scores[scores["site"] == ALL].groupby("days_ahead", sort=False)
    names = [name for name in TOTALS_SCORES if name in scores]
    means = by_day[names].mean()
    spreads = by_day[names].std().add_suffix(SPREAD)
    table = by_day[["n"]].first().join([means, spreads]).reset_index()
    table.insert(0, "run", entry.name)
    return table.assign(seeds=len(entry.seeds), unit=scores["unit"].iloc[0])


def _totals_file(run: Run) -> Path:
    return run.path / (PORTFOLIO_TOTALS_FILE if run.is_portfolio else TOTALS_FILE)


def _read_totals(contender: Contender, rows: CommonRows) -> pd.DataFrame:
    """Its totals that can be scored at the compared sites and days. Empty if it has none."""
    try:
        totals = pd.concat([pd.read_parquet(_totals_file(run)) for run in contender.runs])
        totals = totals.dropna(subset=["forecast", "observed", "days_ahead"])
        totals = totals.astype({"site": str, "day": str})
        compared = totals["site"].isin(rows.sites) & totals["day"].isin(rows.dates.astype(str))
        return totals[compared].drop_duplicates(TOTALS_KEY).set_index(TOTALS_KEY)
    except (OSError, KeyError, pa.ArrowException):
        return pd.DataFrame()


def input_importance(entries: Sequence[Entry], notes: list[str]) -> pd.DataFrame:
    """How much each entry's RMSE rises when an input is shuffled, from the runs' `importance.csv`.

    A file that cannot be read adds to `notes`.

    Returns:
        A row for each entry, input and lead, with the mean over the entry's runs that have a file.
    """
    tables = []
    for entry in entries:
        for run in entry.runs:
            path = run.path / IMPORTANCE_FILE
            if not path.is_file():
                continue
            try:
                table = pd.read_csv(path, converters={"input": one_line, "lead_minutes": _lead})
                table = table[["input", "lead_minutes", "rmse_increase"]]
                tables.append(table.astype({"rmse_increase": float}).assign(run=entry.name))
            except (OSError, ValueError, KeyError, OverflowError):
                notes.append(f"{one_line(path)} is damaged, and is not shown.")
    if not tables:
        return pd.DataFrame()
    rows = pd.concat(tables).dropna(subset="rmse_increase")
    return rows.groupby(["run", "input", "lead_minutes"], sort=False).mean().reset_index()


def _lead(text: str) -> int | float | str:
    return ALL if text == ALL else plain_lead(float(text))
