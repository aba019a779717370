"""A sweep's settings in order of their validation score, pooled over sites."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from math import nan, sqrt
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.core.files import csv_text, write_text
from heliocast.evaluate.summary import DISPLAYS, aligned
from heliocast.training.sweeps.jobs import Outcome, Scores

MOST_SHOWN = 20
MOST_CAUSES = 10
MOST_NAMED = 3  # of the jobs that share a cause
SHOWN = {
    "validation_rmse": "Valid. RMSE",
    "validation_skill": "Valid. skill %",
    "test_rmse": "Test RMSE",
    "test_skill": "Test skill %",
}
COLUMNS = ["run", "jobs", "validation_n", *SHOWN, "folders"]


class Ranking:
    def __init__(self, outcomes: Sequence[Outcome]) -> None:
        self.failures = sorted(outcome for outcome in outcomes if outcome.error is not None)
        groups: dict[str, list[Outcome]] = defaultdict(list)
        rows: dict[str, set[str]] = defaultdict(set)
        for outcome in sorted(each for each in outcomes if each.error is None):
            groups[outcome.label].append(outcome)
            rows[outcome.site].add(outcome.rows)
        self.sites = len(rows)
        self.same_rows = all(len(kinds) == 1 for kinds in rows.values())
        table = pd.DataFrame(map(_pool, groups.values()), columns=COLUMNS)
        score = "validation_rmse" if self.same_rows else "validation_skill"
        self.table = table.sort_values(["jobs", score], ascending=[False, self.same_rows])
        self.table.insert(0, "rank", range(1, len(table) + 1))

    def write(self, folder: Path) -> None:
        write_text(folder / "ranking.csv", csv_text(self.table))
        failures = [(each.label, each.site, each.folder, each.error) for each in self.failures]
        if failures:
            table = pd.DataFrame(failures, columns=["run", "site", "folder", "error"])
            write_text(folder / "failures.csv", csv_text(table))
        else:
            (folder / "failures.csv").unlink(missing_ok=True)

    def text(self) -> str:
        return "\n\n".join(filter(None, [self._ranks(), self._failures()]))

    def _ranks(self) -> str:
        table = self.table
        if table.empty:
            return ""
        pooled = self.sites > 1
        rows = [["Rank", "Run", "Sites" if pooled else "Folder", *SHOWN.values()]]
        for row in table.head(MOST_SHOWN).to_dict("records"):
            scores = [DISPLAYS[name.partition("_")[2]].text(row[name]) for name in SHOWN]
            where = str(row["jobs" if pooled else "folders"])
            rows.append([str(row["rank"]), printable(row["run"]), where, *scores])
        title = f"Ranking by validation {'RMSE' if self.same_rows else 'skill'}"
        lines = [title + (", pooled over sites" if pooled else ""), aligned(rows, text_columns=3)]
        if len(table) > MOST_SHOWN:
            lines.append(f"ranking.csv has all {len(table):,}.")
        if not self.same_rows:
            lines.append(
                "The jobs were validated on different rows, so their RMSEs do not compare, and "
                "skill is only a guide.\nFor the same rows, keep one step, horizon and test "
                "period, and set split.validation_length."
            )
        if (table["jobs"] < self.sites).any():
            lines.append("Runs that lack a site come last: their scores do not compare.")
        if table["validation_rmse"].isna().all():
            lines.append("There was no daylight to validate on, so this order means nothing.")
        return "\n".join(lines)

    def _failures(self) -> str:
        if not self.failures:
            return ""
        causes = Counter(each.error for each in self.failures)
        lines = [f"Failed: {len(self.failures):,}, listed in failures.csv"]
        for cause, count in causes.most_common(MOST_CAUSES):
            names = [title_of(each) for each in self.failures if each.error == cause][:MOST_NAMED]
            more = f" and {count - MOST_NAMED:,} more" if count > MOST_NAMED else ""
            lines.append(f"  {'; '.join(names)}{more}\n    {printable(str(cause))}")
        return "\n".join(lines)


def job_line(outcome: Outcome, total: int) -> str:
    if outcome.error is not None:
        result = f"FAILED. {printable(outcome.error.partition('. ')[0])[:120]}"
    else:
        result = f"validation RMSE {DISPLAYS['rmse'].text(outcome.validation.rmse or nan)}"
        result += " (done before)" if outcome.earlier else ""
    return f"[{outcome.number:>{len(str(total))}}/{total}] {title_of(outcome)}: {result}"


def title_of(outcome: Outcome) -> str:
    return printable(outcome.label + (f" at {outcome.site}" if outcome.site else ""))


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _pool(jobs: list[Outcome]) -> list[Any]:
    return [
        jobs[0].label,
        len(jobs),
        sum(job.validation.n for job in jobs),
        *_pooled([job.validation for job in jobs]),
        *_pooled([job.test for job in jobs]),
        " ".join(job.folder for job in jobs),
    ]


def _pooled(sites: list[Scores]) -> tuple[float, float]:
    """The RMSE and the skill of all the sites' rows together."""
    count = squares = reference = 0.0
    for n, rmse, skill in sites:
        if rmse is not None:
            count, squares = count + n, squares + n * rmse**2
            reference += nan if skill in (None, 1) else n * (rmse / (1 - (skill or 0))) ** 2
    if not count:
        return nan, nan
    return sqrt(squares / count), 1 - sqrt(squares / reference) if reference else nan
