"""What a sweep writes and prints: a line a job, the ranking, and the failures."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from math import nan
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.core.files import csv_text, write_text
from heliocast.core.target import shown_unit
from heliocast.evaluate.ranking import (
    HIGHEST,
    SPREAD,
    Scores,
    against_one_reference,
    average_seeds,
    pool_sites,
    ranked,
)
from heliocast.evaluate.summary import DISPLAYS, NOTABLE_FALLBACK, Display, aligned, displays
from heliocast.training.sweeps.jobs import Outcome, Result

MAX_SHOWN = 20  # rows of the ranking that are printed
MAX_CAUSES = 10  # distinct causes of failure that are printed
MAX_CAUSE_LENGTH = 120  # characters of a cause in a job's line
MAX_NAMED = 3  # jobs that are named for each cause
OPTIONAL_SCORES = ("pinball", "crps", "skill_nwp")
SPLITS = {"validation": "Valid.", "test": "Test"}

Finished = tuple[Outcome, Result]


class SweepResults:
    """The ranking of a sweep's finished jobs, and its failures.

    Jobs that differ only in their site, test period and seed make one entry, whose scores are
    pooled over the sites and periods, and averaged over the seeds. Entries in different units are
    ranked apart.

    Attributes:
        table: A row for each entry, best first, as in `ranking.csv`.
        failures: The jobs that have no result.
        part_counts: How many pairs of a site and a test period there are, by unit.
        same_rows: Whether all jobs of a site and period were validated on the same rows.
        rank_by: The score that was asked for.
        score: The score that ranks. Errors on different rows do not compare, so skill stands in.
    """

    def __init__(self, outcomes: Sequence[Outcome], rank_by: str) -> None:
        outcomes = sorted(outcomes, key=lambda outcome: outcome.number)
        self.failures = [outcome for outcome in outcomes if not outcome.result]
        finished = [(outcome, outcome.result) for outcome in outcomes if outcome.result]
        entries: dict[tuple[str, str], list[Finished]] = defaultdict(list)
        row_hashes: dict[tuple[str, str, str], set[str]] = defaultdict(set)
        for outcome, result in _with_one_reference(finished):
            label = outcome.label
            entries[result.unit, label.entry].append((outcome, result))
            row_hashes[result.unit, label.site, label.period].add(result.rows)
        self.part_counts = Counter(unit for unit, _site, _period in row_hashes)
        self.same_rows = all(len(hashes) == 1 for hashes in row_hashes.values())
        self.rank_by = rank_by
        self.score = rank_by if self.same_rows or rank_by in HIGHEST else "skill"
        table = pd.DataFrame(map(_entry_row, entries.values()), columns=_columns(rank_by))
        table = table.sort_values("validation_rmse", kind="stable")  # for those without the score
        self.table = ranked(
            table, self.score, f"validation_{self.score}", self._missing_parts(table)
        )

    def write(self, folder: Path) -> None:
        """Write `ranking.csv`, and `failures.csv` if any job failed."""
        write_text(folder / "ranking.csv", csv_text(self.table))
        failures = [(job.label.run, job.label.site, job.folder, job.error) for job in self.failures]
        if failures:
            table = pd.DataFrame(failures, columns=["run", "site", "folder", "error"])
            if any(job.label.period for job in self.failures):
                table["period"] = [job.label.period for job in self.failures]
            write_text(folder / "failures.csv", csv_text(table))
        else:
            (folder / "failures.csv").unlink(missing_ok=True)

    def text(self) -> str:
        """What the command prints: a ranking for each unit, and the failures."""
        ranks = [self._ranking_text(str(unit), table) for unit, table in self.table.groupby("unit")]
        return "\n\n".join(filter(None, [*ranks, self._failures_text()]))

    def _missing_parts(self, table: pd.DataFrame) -> pd.Series:
        """How many pairs of a site and a test period each entry lacks."""
        return table["unit"].map(dict(self.part_counts)) - table["jobs"] // table["seeds"]

    def _ranking_text(self, unit: str, table: pd.DataFrame) -> str:
        top = table.head(MAX_SHOWN)
        formats = displays(unit, top["validation_rmse"])
        counts = [name for name in ("sites", "periods", "seeds") if table[name].max() > 1]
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
        if pooled := [name for name in counts if name != "seeds"]:
            title += f", pooled over {' and '.join(pooled)}"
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
                "skill is only a guide: each job's is against its own reference.\nFor the same "
                "rows, keep one step and horizon, and set split.validation_length."
            )
        if self._missing_parts(table).any():
            lacking = "a site or a period" if table["periods"].max() > 1 else "a site"
            yield f"Runs that lack {lacking} come last: their scores do not compare."
        shown = table.head(MAX_SHOWN)
        falling_back = shown[shown["validation_fallback"] >= NOTABLE_FALLBACK]
        for run, share in falling_back[["run", "validation_fallback"]].to_numpy():
            rows = f"{100 * share:.0f} % of the validation rows"
            yield printable(f"A fallback stood in for {run} on {rows}.")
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
        if score == "skill":  # the ranking's is against the best reference of all jobs
            text += " against its own reference"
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
    return [
        *first,
        "seeds",
        "sites",
        "unit",
        *asked,
        *spreads,
        "periods",
        "validation_fallback",
        "test_fallback",
    ]


def _with_one_reference(jobs: list[Finished]) -> list[Finished]:
    """The jobs, with one reference for the skills of all that were scored on the same rows."""
    results = [result for _, result in jobs]
    for split in SPLITS:
        on_same_rows = defaultdict(list)
        for position, (outcome, result) in enumerate(jobs):
            rows = result.rows if split == "validation" else _fingerprint(result.test)
            key = (result.unit, outcome.label.site, outcome.label.period, rows)
            on_same_rows[key].append(position)
        for positions in on_same_rows.values():
            own = [getattr(results[position], split) for position in positions]
            for position, scores in zip(positions, against_one_reference(own), strict=True):
                changes: dict[str, Any] = {split: scores}
                results[position] = results[position]._replace(**changes)
    return [(outcome, result) for (outcome, _), result in zip(jobs, results, strict=True)]


def _fingerprint(test: Scores) -> str:
    """Tells sets of test rows apart, which have no hash, by their count and mean observation."""
    rmse = test.get("rmse_peak", test.get("rmse", nan))
    mean_observed = rmse / (test.get("nrmse") or nan)
    return f"{test.get('n')} {mean_observed:.4g}"


def _entry_row(jobs: list[Finished]) -> dict[str, Any]:
    """An entry's row in the ranking, from its jobs.

    Seeds that lack a site or a period are left out, as their scores are not like the others'.
    """
    by_seed: dict[str, list[Finished]] = defaultdict(list)
    for outcome, result in jobs:
        by_seed[outcome.label.run].append((outcome, result))
    jobs_a_seed = max(map(len, by_seed.values()))
    seeds = [seed_jobs for seed_jobs in by_seed.values() if len(seed_jobs) == jobs_a_seed]
    first_outcome, first_result = jobs[0]
    row: dict[str, Any] = {
        "run": first_outcome.label.entry,
        "jobs": jobs_a_seed * len(seeds),
        "folders": " ".join(outcome.folder for seed_jobs in seeds for outcome, _ in seed_jobs),
        "seeds": len(seeds),
        "sites": len({outcome.label.site for outcome, _ in seeds[0]}),
        "periods": len({outcome.label.period for outcome, _ in seeds[0]}),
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
