"""The scores of the runs' daily totals, on the forecasts that all of them made."""

from collections.abc import Sequence

import pandas as pd
import pyarrow as pa

from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.ranking import SPREAD
from heliocast.evaluate.totals import SCORES, score_totals
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.contenders import Contender
from heliocast.report.comparison.entries import Entry

TOTALS_FILE = "totals.parquet"
KEY = ["site", "issue_time", "day"]


def daily_totals(entries: Sequence[Entry], rows: CommonRows) -> pd.DataFrame:
    """A row for each entry that has totals and each day ahead, pooled over the common sites."""
    common: pd.Index | None = None
    having = []
    for entry in entries:
        keys = [_read(seed, rows).index for seed in entry.seeds]
        if all(map(len, keys)):
            having.append(entry)
            for each in keys:
                common = each if common is None else common.intersection(each)
    if common is None or common.empty:
        return pd.DataFrame()
    return pd.concat([_scores(entry, rows, common) for entry in having], ignore_index=True)


def _scores(entry: Entry, rows: CommonRows, common: pd.Index) -> pd.DataFrame:
    totals = (_read(seed, rows).loc[common].reset_index() for seed in entry.seeds)
    scores = pd.concat([score_totals(each.assign(run="", model="")) for each in totals])
    by_day = scores[scores["site"] == ALL].groupby("days_ahead", sort=False)
    names = [name for name in SCORES if name in scores]
    table = (
        by_day[["n"]].first().join([by_day[names].mean(), by_day[names].std().add_suffix(SPREAD)])
    )
    table = table.reset_index().assign(seeds=len(entry.seeds), unit=scores["unit"].iloc[0])
    table.insert(0, "run", entry.name)
    return table


def _read(contender: Contender, rows: CommonRows) -> pd.DataFrame:
    """Its totals that can be scored at the compared sites and days. Empty if it has none."""
    try:
        totals = pd.concat([pd.read_parquet(each.path / TOTALS_FILE) for each in contender.origins])
        totals = totals.dropna(subset=["forecast", "observed", "days_ahead"])
        totals = totals.astype({"site": str, "day": str})
        compared = totals["site"].isin(rows.sites) & totals["day"].isin(rows.dates.astype(str))
        return totals[compared].drop_duplicates(KEY).set_index(KEY)
    except (OSError, KeyError, pa.ArrowException):
        return pd.DataFrame()
