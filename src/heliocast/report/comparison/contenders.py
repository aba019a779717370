"""Finding the runs that `runs=` names, and grouping them into the rows of a leaderboard.

There are three levels:

- a `Run` is one run's folder, or one run's rows in a forecast table;
- a `Contender` is the runs of one method and one seed, at all their sites and test periods;
- an `Entry` is the contenders of one method, one for each seed.
"""

import glob
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.evaluate.names import PERIOD_KEY, Settings, entry_key, settings_of, short_names
from heliocast.evaluate.ranking import Scores, read_scores
from heliocast.report.comparison.forecast_files import (
    SUFFIXES,
    ScorableRows,
    frame_forecasts,
    read_forecasts,
)

RUN_FILE = "run.json"
FORECAST_FILE = "forecasts.parquet"
PORTFOLIO_FILE = "portfolio.parquet"
MAX_NAME_LENGTH = 300
MAX_LISTED = 5  # names in a sentence
SEED_IN_NAME = re.compile(r" seed=(\d+)(?= |$)")

ReadFile = Callable[[Path], dict[str, ScorableRows]]


class LeftOut(NamedTuple):
    """A run that was found but is not compared."""

    run: str
    path: str
    reason: str


@dataclass(frozen=True)
class GivenTable:
    """A forecast table that is already in memory, to compare like one in a file.

    Attributes:
        name: For a table with no run or model column.
        path: Where it came from.
        timezones: Each site's local zone.
        notes: Sentences to show under the verdict.
    """

    name: str
    table: pd.DataFrame
    path: Path
    timezones: Mapping[str, str | None] = field(default_factory=dict)
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Run:
    """A run's folder, or one run in a forecast table.

    Attributes:
        timezones: Each site's local zone, or None where it is unknown.
        load: Reads its rows. They are not kept, so that memory does not grow with the runs.
        settings: Its settings that can change a result, and its `name`.
        record: The content of its `run.json`. Empty for a run in a table.
        is_portfolio: Whether its rows are sums over groups of plants. Its sites are those groups.
    """

    name: str
    model: str
    path: Path
    timezones: Mapping[str, str | None]
    load: Callable[[], ScorableRows]
    settings: Mapping[str, str]
    record: Mapping[str, Any] = field(default_factory=dict)
    is_portfolio: bool = False

    @property
    def sites(self) -> frozenset[str]:
        return frozenset(self.timezones)

    @property
    def period(self) -> str:
        """Its `split.test_start` as the user gave it, or "" if that is not set."""
        return self.settings.get(PERIOD_KEY, "")

    @property
    def name_without_period(self) -> str:
        return self.name.replace(f" {PERIOD_KEY}={self.period}", "")

    @property
    def has_folder(self) -> bool:
        return bool(self.record)

    def validation_scores(self) -> Scores:
        if not self.has_folder or self.is_portfolio:
            return {}
        return read_scores(self.path).get("validation", {})

    def lies_at(self, place: Path) -> bool:
        """Whether `place` is its path, a folder above it, or a file in its folder."""
        path = self.path.resolve()
        return path.is_relative_to(place) or (place.is_file() and path == place.parent)


@dataclass
class Contender:
    """One method with one seed, at all its sites and in all its test periods, the latest first."""

    name: str
    runs: list[Run]

    @property
    def model(self) -> str:
        return self.runs[0].model

    @property
    def path(self) -> str:
        return "; ".join(str(run.path) for run in self.runs)

    @property
    def settings(self) -> Settings:
        """The settings that all of its runs share."""
        return {
            key: value
            for key, value in self.runs[0].settings.items()
            if all(run.settings.get(key) == value for run in self.runs)
        }

    @property
    def period_count(self) -> int:
        return len({run.period for run in self.runs})

    @property
    def seed(self) -> str:
        return self.settings.get("seed", "")


@dataclass
class Entry:
    """A row of the leaderboard: one method, with a contender for each seed."""

    name: str
    seeds: list[Contender]

    @property
    def runs(self) -> list[Run]:
        return [run for seed in self.seeds for run in seed.runs]

    @property
    def model(self) -> str:
        return self.seeds[0].model

    @property
    def path(self) -> str:
        return "; ".join(seed.path for seed in self.seeds)

    @property
    def settings(self) -> Settings:
        return self.seeds[0].settings


# Finding runs.


def find_contenders(
    patterns: Sequence[str], given: Sequence[GivenTable] = (), portfolio: bool = False
) -> tuple[list[Contender], list[LeftOut]]:
    """The contenders in folders, globs and files, and what was found there but is of no use.

    With `portfolio`, a run's folder stands for the totals of its plants.
    """
    # A file may hold many runs, which are loaded one after another.
    read_file: ReadFile = lru_cache(maxsize=1)(read_forecasts)
    found: list[Run | LeftOut] = []
    seen: set[Path] = set()
    for pattern in patterns:
        for path in _paths_named_by(pattern):
            if path.resolve() in seen:
                continue
            seen.add(path.resolve())
            if path.is_dir():
                found.append(_run_in_folder(path, read_file, portfolio))
                continue
            if path.name == PORTFOLIO_FILE and (path.parent / RUN_FILE).is_file():
                found.append(_run_in_folder(path.parent, read_file, portfolio=True))
                continue
            try:
                found += _runs_in_table(path, partial(read_file, path), timezones={})
            except HeliocastError as error:
                if path == Path(pattern).expanduser():  # the user named this very file
                    raise
                found.append(LeftOut(path.name, str(path), one_line(error)))
    for each in given:
        rows_by_run = frame_forecasts(each.table, each.name)
        found += _runs_in_table(each.path, rows_by_run.copy, each.timezones)

    contenders = _join_runs(item for item in found if isinstance(item, Run))
    _make_names_unique(contenders)
    return contenders, [item for item in found if isinstance(item, LeftOut)]


def holds_forecasts(text: str) -> bool:
    """Whether the text is the path of a run, a sweep or a forecast table."""
    path = Path(text).expanduser()
    try:
        return bool(text) and path.exists() and bool(_paths_within(path))
    except OSError:  # a name that is too long for a path
        return False


def _paths_named_by(pattern: str) -> list[Path]:
    """The run folders and table files that one item of `runs=` names."""
    path = Path(pattern).expanduser()
    if path.is_file() and not _is_table(path) and path.name != RUN_FILE:
        raise HeliocastError(f"runs={pattern} is no CSV or Parquet table. Name a run's folder.")
    if path.exists():
        matches = [path]
        cause = "holds no run or forecast table"
    else:
        matches = [Path(name) for name in sorted(glob.glob(str(path), recursive=True))]  # noqa: PTH207
        cause = "matches no run or table"
    # An empty pattern would mean the current folder.
    paths = [found for match in matches if pattern for found in _paths_within(match)]
    if not paths:
        raise HeliocastError(
            f"runs={pattern} {cause}. Name the folder of a run or a sweep, or a CSV or Parquet "
            "table; write several as runs=[a,b]."
        )
    return paths


def _paths_within(path: Path) -> list[Path]:
    """The runs under a folder or, if it has none, its tables. A run's file means the run."""
    if path.is_dir():
        folders = {file.parent for file in path.rglob(RUN_FILE)}
        loose_files = [file for file in path.rglob(FORECAST_FILE) if file.parent not in folders]
        return sorted([*folders, *loose_files]) or sorted(filter(_is_table, path.iterdir()))
    if path.name in (RUN_FILE, FORECAST_FILE) and (path.parent / RUN_FILE).is_file():
        return [path.parent]
    return [path] if _is_table(path) else []


def _is_table(path: Path) -> bool:
    return path.is_file() and path.name.lower().endswith(SUFFIXES)


def _run_in_folder(folder: Path, read_file: ReadFile, portfolio: bool) -> Run | LeftOut:
    file = folder / (PORTFOLIO_FILE if portfolio else FORECAST_FILE)

    def load() -> ScorableRows:
        return next(iter(read_file(file).values()))

    try:
        record: dict[str, Any] = json.loads((folder / RUN_FILE).read_text(encoding="utf-8"))
        name = one_line(record.get("run") or folder.name)[:MAX_NAME_LENGTH]
        status = record["status"]
        if status != "finished":
            reason = "not finished" if status == "running" else status
            if record.get("error"):
                reason = f"{reason}: {record['error']}"
            return LeftOut(name, str(folder), one_line(reason))
        if portfolio and "portfolio" not in record:
            return LeftOut(
                name, str(folder), "it has no total, as it was trained without portfolio="
            )
        sites = record["portfolio" if portfolio else "sites"]
        settings = {one_line(key): one_line(value) for key, value in settings_of(record).items()}
        if "model" not in settings:
            settings = _settings_in_name(name) | settings
        return Run(
            name=name,
            model=one_line(record.get("model") or name),
            path=folder,
            timezones={str(site["name"]): site.get("local_timezone") for site in sites},
            load=load,
            settings=settings,
            record=record,
            is_portfolio=portfolio,
        )
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return LeftOut(folder.name, str(folder), f"its {RUN_FILE} is damaged")


def _runs_in_table(
    path: Path, read: Callable[[], dict[str, ScorableRows]], timezones: Mapping[str, str | None]
) -> list[Run]:
    """`read` gives the table's rows by run, now and whenever a run is loaded."""

    def load(name_in_table: str) -> ScorableRows:
        return read()[name_in_table]

    runs = []
    for name_in_table, rows in read().items():
        name = one_line(name_in_table)[:MAX_NAME_LENGTH]
        runs.append(
            Run(
                name=name,
                model=one_line(rows.model),
                path=path,
                timezones={site: timezones.get(site) for site in rows.sites},
                load=partial(load, name_in_table),
                settings=_settings_in_name(name),
            )
        )
    return runs


def _settings_in_name(name: str) -> Settings:
    """All that is known of a run with no settings: its name, and the seed if that names one."""
    settings = {"name": SEED_IN_NAME.sub("", name)}
    if seed := SEED_IN_NAME.search(name):
        settings["seed"] = seed[1]
    return settings


# Grouping runs.


def _join_runs(runs: Iterable[Run]) -> list[Contender]:
    """Runs of one name and method on different sites or test periods become one contender."""
    by_method: dict[tuple, list[Contender]] = defaultdict(list)
    contenders = []
    for run in runs:
        alike = by_method[_method_of(run)]
        lacking_it = [
            contender
            for contender in alike
            if not any(_tests_the_same(run, other) for other in contender.runs)
        ]
        if lacking_it:
            # Of those without this site and period, join the one with the most settings in common.
            shared = [len(each.settings.items() & run.settings.items()) for each in lacking_it]
            lacking_it[shared.index(max(shared))].runs.append(run)
        else:
            contender = Contender(run.name, [run])
            alike.append(contender)
            contenders.append(contender)
    for contender in contenders:
        if contender.period_count > 1:
            contender.runs.sort(key=lambda run: run.period, reverse=True)
            contender.name = contender.runs[0].name_without_period
    return contenders


def _tests_the_same(run: Run, other: Run) -> bool:
    return run.period == other.period and not run.sites.isdisjoint(other.sites)


def _method_of(run: Run) -> tuple:
    """What runs must share to be one contender."""
    # A site table sets the data.* and pv.* keys, so they differ from site to site.
    may_differ = ("data.", "pv.", PERIOD_KEY, "split.test_end")
    settings = frozenset(
        (key, value) for key, value in run.settings.items() if not key.startswith(may_differ)
    )
    if run.period:
        return run.name_without_period, str(run.record.get("step")), settings
    # A run without split.test_start is not part of a sweep over periods, so its end must agree too.
    return run.name, str(run.record.get("step")), settings, run.settings.get("split.test_end")


def group_seeds(contenders: Sequence[Contender]) -> list[Entry]:
    """Contenders that differ only in their seed become one entry, with a short name.

    A second run of one seed is no new seed, so it starts another entry.
    """
    by_method: dict[tuple, list[Entry]] = defaultdict(list)
    entries = []
    for contender in contenders:
        # One model for all sites is another method than a model for each.
        trained_together = frozenset(run.sites for run in contender.runs)
        alike = by_method[entry_key(contender.settings), trained_together]
        for entry in alike:
            if all(other.seed != contender.seed for other in entry.seeds):
                entry.seeds.append(contender)
                break
        else:
            entry = Entry("", [contender])
            alike.append(entry)
            entries.append(entry)

    names = short_names([entry.settings for entry in entries])
    for entry, name in zip(entries, names, strict=True):
        entry.name = name
        entry.seeds.sort(key=lambda contender: (len(contender.seed), contender.seed))  # 2 before 10
    _make_names_unique(entries)
    return entries


def _make_names_unique(named: Sequence[Contender | Entry]) -> None:
    """Lengthen shared names by their folders, or where those are shared too, by a number."""
    for group in _namesakes(named):
        paths = [each.runs[0].path.resolve().parts for each in group]
        if len(set(paths)) == 1:
            continue
        levels = enumerate(zip(*paths, strict=False))
        first_difference = next((level for level, names in levels if len(set(names)) > 1), 0)
        for each, parts in zip(group, paths, strict=True):
            each.name += f" ({one_line('/'.join(parts[first_difference:]))})"
    for group in _namesakes(named):
        for number, each in enumerate(group, start=1):
            each.name += f" ({number})"


def _namesakes(named: Sequence[Contender | Entry]) -> list[list[Contender | Entry]]:
    by_name = defaultdict(list)
    for each in named:
        by_name[each.name].append(each)
    return [group for group in by_name.values() if len(group) > 1]


# Runs' names in text.


def entries_named(text: str, entries: Sequence[Entry]) -> list[Entry]:
    """The entries that `text` names: by name, by a model and some of its settings, or by path."""
    model, *conditions = re.split(r" +(?=[\w.]+=)", text)
    place = Path(text).expanduser().resolve()

    def has_setting(entry: Entry, condition: str) -> bool:
        key, _, value = condition.partition("=")
        return value in (entry.settings.get(key), entry.settings.get(f"model.{key}"))

    def has_model_and_settings(entry: Entry) -> bool:
        return entry.model == model and all(has_setting(entry, each) for each in conditions)

    return (
        [entry for entry in entries if entry.name == text]
        or [entry for entry in entries if has_model_and_settings(entry)]
        or [entry for entry in entries if any(run.name == text for run in entry.runs)]
        or [entry for entry in entries if any(run.lies_at(place) for run in entry.runs)]
    )


def one_line(text: object) -> str:
    """Users' text without line breaks or a terminal's control codes."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def listed(names: Sequence[str]) -> str:
    """Names for a sentence, as `a, b, c` or `a, b, c, d, e and 3 more`."""
    text = ", ".join(names[:MAX_LISTED])
    if len(names) > MAX_LISTED:
        text += f" and {len(names) - MAX_LISTED:,} more"
    return one_line(text)
