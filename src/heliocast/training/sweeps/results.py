"""What a sweep writes and prints: a line a job, the ranking, and the failures."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from math import nan
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.core.files import csv_text, write_text
from heliocast.core.target import shown_unit
from heliocast.evaluate.ranking import HIGHEST, SPREAD, average_seeds, pool_sites, ranked
from heliocast.evaluate.summary import DISPLAYS, Display, aligned, displays
from heliocast.training.sweeps.jobs import Outcome, Result

MAX_SHOWN = 20  # rows of the ranking that are printed
MAX_CAUSES = 10  # of failures that are printed
MAX_CAUSE_LENGTH = 120  # characters, in a job's line
MAX_NAMED = 3  # of the jobs that share a cause
OPTIONAL_SCORES = ("pinball", "crps", "skill_nwp")
SPLITS = {"validation": "Valid.", "test": "Test"}

Finished = tuple[Outcome, Result]


class SweepResults:
    """The ranking of a sweep's finished jobs, and its failures.

    Jobs that differ only in their site and seed make one entry, whose scores are pooled over the
    sites and averaged over the seeds. Entries in different units are ranked apart.

    Attributes:
        table: A row for each entry, best first, as in `ranking.csv`.
        failures: The jobs that have no result.
        site_counts: How many sites there are, by unit.
        same_rows: Whether all jobs at a site were validated on the same rows.
        rank_by: The score that was asked for.
        score: The score that ranks. Errors on different rows do not compare, so skill stands in.
    """

    def __init__(self, outcomes: Sequence[Outcome], rank_by: str) -> None:
        entries: dict[tuple[str, str], list[Finished]] = defaultdict(list)
        row_hashes: dict[tuple[str, str], set[str]] = defaultdict(set)
        self.failures = []
        for outcome in sorted(outcomes, key=lambda outcome: outcome.number):
            if result := outcome.result:
                entries[result.unit, outcome.label.entry].append((outcome, result))
                row_hashes[result.unit, outcome.label.site].add(result.rows)
            else:
                self.failures.append(outcome)
        self.site_counts = Counter(unit for unit, _site in row_hashes)
        self.same_rows = all(len(hashes) == 1 for hashes in row_hashes.values())
        self.rank_by = rank_by
        self.score = rank_by if self.same_rows or rank_by in HIGHEST else "skill"
        table = pd.DataFrame(map(_entry_row, entries.values()), columns=_columns(rank_by))
        table = table.sort_values("validation_rmse", kind="stable")  # for those without the score
        self.table = ranked(
            table, self.score, f"validation_{self.score}", self._missing_sites(table)
        )

    def write(self, folder: Path) -> None:
        """Write `ranking.csv`, and `failures.csv` if any job failed."""
        write_text(folder / "ranking.csv", csv_text(self.table))
        failures = [(job.label.run, job.label.site, job.folder, job.error) for job in self.failures]
        if failures:
            table = pd.DataFrame(failures, columns=["run", "site", "folder", "error"])
            write_text(folder / "failures.csv", csv_text(table))
        else:
            (folder / "failures.csv").unlink(missing_ok=True)

    def text(self) -> str:
        """What the command prints: a ranking for each unit, and the failures."""
        ranks = [self._ranking_text(str(unit), table) for unit, table in self.table.groupby("unit")]
        return "\n\n".join(filter(None, [*ranks, self._failures_text()]))

    def _missing_sites(self, table: pd.DataFrame) -> pd.Series:
        """How many sites each entry lacks."""
        return table["unit"].map(dict(self.site_counts)) - table["sites"]

    def _ranking_text(self, unit: str, table: pd.DataFrame) -> str:
        top = table.head(MAX_SHOWN)
        formats = displays(unit, top["validation_rmse"])
        counts = [name for name in ("sites", "seeds") if table[name].max() > 1]
        # An entry of several jobs shows how many it has, and one of a single job shows its folder.
        details = {name: name.title() for name in counts} or {"folders": "Folder"}
        first_score = "rmse" if self.rank_by == "skill" else self.rank_by
        shown = [(split, score) for split in SPLITS for score in (first_score, "skill")]
        headings = [f"{SPLITS[split]} {_heading(score)}" for split, score in shown]
        rows = [["Rank", "Run", *details.values(), *headings]]
        for row in top.to_dict("records"):
            cells = [_cell(formats[score], row, f"{split}_{score}") for split, score in shown]
            names = [printable(str(row[name])) for name in ("rank", "run", *details)]
            rows.append([*names, *cells])
        title = f"Ranking by validation {_heading(self.score).removesuffix(' %')}"
        if "sites" in counts:
            title += ", pooled over sites"
        text_columns = len(rows[0]) - len(headings)
        return "\n".join([title, aligned(rows, text_columns), *self._notes(unit, table)])

    def _notes(self, unit: str, table: pd.DataFrame) -> Iterator[str]:
        """The sentences under a ranking."""
        yield f"Errors are in {shown_unit(unit)}."
        if table["seeds"].max() > 1:
            yield "Scores are the mean ± the standard deviation over seeds."
        if len(table) > MAX_SHOWN:
            yield f"ranking.csv has all {len(table):,}."
        if not self.same_rows:
            yield (
                "The jobs were validated on different rows, so their errors do not compare, and "
                "skill is only a guide.\nFor the same rows, keep one step, horizon and test "
                "period, and set split.validation_length."
            )
        if self._missing_sites(table).any():
            yield "Runs that lack a site come last: their scores do not compare."
        if table["validation_rmse"].isna().all():
            yield "There was no daylight to validate on, so this order means nothing."
        elif table[f"validation_{self.score}"].isna().any():
            needs = "data.nwp" if self.score == "skill_nwp" else "quantiles"
            advice = f" It needs {needs}." if self.score.startswith(OPTIONAL_SCORES) else ""
            yield f"Runs without the score {self.score} come last, in order of RMSE.{advice}"

    def _failures_text(self) -> str:
        if not self.failures:
            return ""
        causes = Counter(job.error for job in self.failures)
        lines = [f"Failed: {len(self.failures):,}, listed in failures.csv"]
        for cause, count in causes.most_common(MAX_CAUSES):
            names = [str(job.label) for job in self.failures if job.error == cause][:MAX_NAMED]
            more = f" and {count - MAX_NAMED:,} more" if count > MAX_NAMED else ""
            lines.append(f"  {printable('; '.join(names))}{more}\n    {printable(cause)}")
        return "\n".join(lines)


def job_line(outcome: Outcome, total: int, rank_by: str) -> str:
    """The line that is printed as a job ends, such as `[2/6] ar: validation RMSE 81.2`."""
    if result := outcome.result:
        score = rank_by if rank_by in result.validation else "rmse"
        display = displays(result.unit, [result.validation.get("rmse", nan)])[score]
        text = f"validation {_heading(score)} {display.text(result.validation.get(score, nan))}"
        if outcome.done_before:
            text += " (done before)"
    else:
        text = f"FAILED. {outcome.error.partition('. ')[0][:MAX_CAUSE_LENGTH]}"
    width = len(str(total))
    return printable(f"[{outcome.number:>{width}}/{total}] {outcome.label}: {text}")


def printable(text: str) -> str:
    """The text with spaces for control characters, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _columns(rank_by: str) -> list[str]:
    """The columns of `ranking.csv`. Scripts may rely on their order, so new ones go last."""
    usual = [f"{split}_{score}" for split in SPLITS for score in ("rmse", "skill")]
    asked = [name for split in SPLITS if (name := f"{split}_{rank_by}") not in usual]
    spreads = [name + SPREAD for name in (*usual, *asked)]
    first = ["run", "jobs", "validation_n", *usual, "folders"]
    return [*first, "seeds", "sites", "unit", *asked, *spreads]


def _entry_row(jobs: list[Finished]) -> dict[str, Any]:
    """An entry's row in the ranking, from its jobs.

    Seeds that lack a site are left out, as their pooled scores are not like the others'.
    """
    by_seed: dict[str, list[Finished]] = defaultdict(list)
    for outcome, result in jobs:
        by_seed[outcome.label.run].append((outcome, result))
    site_count = max(map(len, by_seed.values()))
    seeds = [seed_jobs for seed_jobs in by_seed.values() if len(seed_jobs) == site_count]
    first_outcome, first_result = jobs[0]
    row: dict[str, Any] = {
        "run": first_outcome.label.entry,
        "jobs": site_count * len(seeds),
        "folders": " ".join(outcome.folder for seed_jobs in seeds for outcome, _ in seed_jobs),
        "seeds": len(seeds),
        "sites": site_count,
        "unit": first_result.unit,
    }
    for split in SPLITS:
        pooled = [
            pool_sites([getattr(result, split) for _, result in seed_jobs]) for seed_jobs in seeds
        ]
        row |= {f"{split}_{score}": value for score, value in average_seeds(pooled).items()}
    row["validation_n"] = round(row["validation_n"])
    return row


def _heading(score: str) -> str:
    """A score's name as it stands within a phrase."""
    return DISPLAYS[score].heading.replace("Skill", "skill").replace("Bias", "bias")


def _cell(display: Display, row: dict[Any, Any], column: str) -> str:
    """A score as text, with its spread over seeds where it has one."""
    mean = display.text(row[column])
    spread = row[column + SPREAD]
    if pd.isna(spread):
        return mean
    return f"{mean} ± {display.text(spread)}"
