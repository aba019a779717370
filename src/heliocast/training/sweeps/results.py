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

MAX_SHOWN = 20
MAX_CAUSES = 10
MAX_NAMED = 3  # of the jobs that share a cause
OPTIONAL_SCORES = ("pinball", "crps", "skill_nwp")
SPLITS = {"validation": "Valid.", "test": "Test"}

Finished = tuple[Outcome, Result]


class SweepResults:
    """An entry is the jobs that differ only in their site and seed. `table` ranks the entries."""

    def __init__(self, outcomes: Sequence[Outcome], rank_by: str) -> None:
        entries: dict[tuple[str, str], list[Finished]] = defaultdict(list)
        rows: dict[tuple[str, str], set[str]] = defaultdict(set)
        self.failures = []
        for outcome in sorted(outcomes, key=lambda outcome: outcome.number):
            if result := outcome.result:
                entries[result.unit, outcome.label.entry].append((outcome, result))
                rows[result.unit, outcome.label.site].add(result.rows)
            else:
                self.failures.append(outcome)
        self.sites = Counter(unit for unit, _ in rows)
        self.same_rows = all(len(hashes) == 1 for hashes in rows.values())
        self.asked = rank_by
        self.score = rank_by if self.same_rows or rank_by in HIGHEST else "skill"
        table = pd.DataFrame(map(_entry, entries.values()), columns=_columns(rank_by))
        table = table.sort_values("validation_rmse", kind="stable")  # for those without the score
        self.table = ranked(table, self.score, f"validation_{self.score}", self._lacking(table))

    def write(self, folder: Path) -> None:
        write_text(folder / "ranking.csv", csv_text(self.table))
        failures = [(job.label.run, job.label.site, job.folder, job.error) for job in self.failures]
        if failures:
            table = pd.DataFrame(failures, columns=["run", "site", "folder", "error"])
            write_text(folder / "failures.csv", csv_text(table))
        else:
            (folder / "failures.csv").unlink(missing_ok=True)

    def text(self) -> str:
        ranks = [self._ranks(str(unit), table) for unit, table in self.table.groupby("unit")]
        return "\n\n".join(filter(None, [*ranks, self._failures()]))

    def _lacking(self, table: pd.DataFrame) -> pd.Series:
        """How many sites each entry lacks."""
        return table["unit"].map(dict(self.sites)) - table["sites"]

    def _ranks(self, unit: str, table: pd.DataFrame) -> str:
        top = table.head(MAX_SHOWN)
        formats = displays(unit, top["validation_rmse"])
        counts = [name for name in ("sites", "seeds") if table[name].max() > 1]
        details = counts or ["folders"]
        scores = [self.asked, "skill"] if self.asked != "skill" else ["rmse", "skill"]
        shown = [(split, score) for split in SPLITS for score in scores]
        headings = [f"{SPLITS[split]} {_heading(score)}" for split, score in shown]
        rows = [["Rank", "Run", *(map(str.title, counts) if counts else ["Folder"]), *headings]]
        for row in top.to_dict("records"):
            cells = [_cell(formats[score], row, f"{split}_{score}") for split, score in shown]
            names = [printable(str(row[name])) for name in ("rank", "run", *details)]
            rows.append([*names, *cells])
        title = f"Ranking by validation {_heading(self.score).removesuffix(' %')}"
        if "sites" in counts:
            title += ", pooled over sites"
        return "\n".join([title, aligned(rows, 2 + len(details)), *self._notes(unit, table)])

    def _notes(self, unit: str, table: pd.DataFrame) -> Iterator[str]:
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
        if self._lacking(table).any():
            yield "Runs that lack a site come last: their scores do not compare."
        if table["validation_rmse"].isna().all():
            yield "There was no daylight to validate on, so this order means nothing."
        elif table[f"validation_{self.score}"].isna().any():
            needs = "data.nwp" if self.score == "skill_nwp" else "quantiles"
            advice = f" It needs {needs}." if self.score.startswith(OPTIONAL_SCORES) else ""
            yield f"Runs without the score {self.score} come last, in order of RMSE.{advice}"

    def _failures(self) -> str:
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
    if result := outcome.result:
        score = rank_by if rank_by in result.validation else "rmse"
        display = displays(result.unit, [result.validation.get("rmse", nan)])[score]
        text = f"validation {_heading(score)} {display.text(result.validation.get(score, nan))}"
        text += " (done before)" if outcome.earlier else ""
    else:
        text = f"FAILED. {outcome.error.partition('. ')[0][:120]}"
    return printable(f"[{outcome.number:>{len(str(total))}}/{total}] {outcome.label}: {text}")


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _columns(rank_by: str) -> list[str]:
    """Those of the first release, in their order, and then the later ones."""
    usual = [f"{split}_{score}" for split in SPLITS for score in ("rmse", "skill")]
    asked = [name for split in SPLITS if (name := f"{split}_{rank_by}") not in usual]
    spreads = [name + SPREAD for name in (*usual, *asked)]
    first = ["run", "jobs", "validation_n", *usual, "folders"]
    return [*first, "seeds", "sites", "unit", *asked, *spreads]


def _entry(jobs: list[Finished]) -> dict[str, Any]:
    """Seeds that lack a site are left out, as their pooled scores are not like the others'."""
    seeds: dict[str, list[Finished]] = defaultdict(list)
    for outcome, result in jobs:
        seeds[outcome.label.run].append((outcome, result))
    sites = max(map(len, seeds.values()))
    whole = [seed for seed in seeds.values() if len(seed) == sites]
    row: dict[str, Any] = {
        "run": jobs[0][0].label.entry,
        "jobs": sites * len(whole),
        "folders": " ".join(outcome.folder for seed in whole for outcome, _ in seed),
        "seeds": len(whole),
        "sites": sites,
        "unit": jobs[0][1].unit,
    }
    for split in SPLITS:
        pooled = [pool_sites([getattr(result, split) for _, result in seed]) for seed in whole]
        row |= {f"{split}_{score}": value for score, value in average_seeds(pooled).items()}
    return row | {"validation_n": round(row["validation_n"])}


def _heading(score: str) -> str:
    return DISPLAYS[score].heading.replace("Skill", "skill").replace("Bias", "bias")


def _cell(display: Display, row: dict[Any, Any], column: str) -> str:
    mean, spread = display.text(row[column]), row[column + SPREAD]
    return mean if pd.isna(spread) else f"{mean} ± {display.text(spread)}"
