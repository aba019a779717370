"""From `runs=` to contenders: runs of the same settings on different sites count as one."""

import glob
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.evaluate.names import settings_of
from heliocast.report.comparison.forecast_files import (
    SUFFIXES,
    ScorableRows,
    frame_forecasts,
    read_forecasts,
)

RUN_FILE = "run.json"
FORECAST_FILE = "forecasts.parquet"
MAX_NAME_LENGTH = 300
SEED_IN_NAME = re.compile(r" seed=(\d+)(?= |$)")
Reader = Callable[[Path], dict[str, ScorableRows]]


class LeftOut(NamedTuple):
    run: str
    path: str
    reason: str


@dataclass(frozen=True)
class GivenTable:
    """A forecast table that is already in memory, to compare like one in a file.

    `name` is for a table with no run or model column, and `path` says where it came from.
    `timezones` has each site's local zone, and `notes` are shown under the verdict.
    """

    name: str
    table: pd.DataFrame
    path: Path
    timezones: Mapping[str, str | None] = field(default_factory=dict)
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Origin:
    """A run's folder, or one run in a table. Rows are read on demand, to keep memory flat."""

    name: str
    model: str
    path: Path
    timezones: Mapping[str, str | None]  # by site
    load: Callable[[], ScorableRows]
    settings: Mapping[str, str]
    record: Mapping[str, Any] = field(default_factory=dict)  # a run's run.json

    @property
    def is_run(self) -> bool:
        return bool(self.record)


@dataclass
class Contender:
    """One method with one seed, at all its sites."""

    name: str
    origins: list[Origin]

    @property
    def model(self) -> str:
        return self.origins[0].model

    @property
    def path(self) -> str:
        return "; ".join(str(origin.path) for origin in self.origins)

    @property
    def settings(self) -> dict[str, str]:
        """The settings that hold at all of its sites."""
        return {
            key: value
            for key, value in self.origins[0].settings.items()
            if all(origin.settings.get(key) == value for origin in self.origins)
        }


class Named(Protocol):
    name: str

    @property
    def origins(self) -> list[Origin]: ...


def find_contenders(
    patterns: Sequence[str], given: Sequence[GivenTable] = ()
) -> tuple[list[Contender], list[LeftOut]]:
    """The contenders in folders, globs and files, and what was found there but is of no use."""
    read: Reader = lru_cache(maxsize=1)(read_forecasts)
    origins: list[Origin] = []
    left_out: list[LeftOut] = []
    seen: set[Path] = set()
    for pattern in patterns:
        for path in _paths(pattern):
            if path.resolve() in seen:
                continue
            seen.add(path.resolve())
            try:
                found: Sequence[Origin | LeftOut] = (
                    [_run(path, read)] if path.is_dir() else _tables(path, partial(read, path), {})
                )
            except HeliocastError as error:
                if path.is_file() and path == Path(pattern).expanduser():
                    raise
                found = [LeftOut(path.name, str(path), one_line(error))]
            origins += [item for item in found if isinstance(item, Origin)]
            left_out += [item for item in found if isinstance(item, LeftOut)]
    for each in given:
        runs = frame_forecasts(each.table, each.name)
        origins += _tables(each.path, runs.copy, each.timezones)
    contenders = _joined(origins)
    name_apart(contenders)
    return contenders, left_out


def holds_forecasts(text: str) -> bool:
    """Whether the text is the path of a run, a sweep or a forecast table."""
    path = Path(text).expanduser()
    try:
        return bool(text) and path.exists() and any(_within(path))
    except OSError:  # a name that is too long for a path
        return False


def name_apart(named: Sequence[Named]) -> None:
    """Lengthen shared names by the folder, or else by a number."""
    for describe in (_differing_places, _numbers):
        namesakes = defaultdict(list)
        for each in named:
            namesakes[each.name].append(each)
        for group in namesakes.values():
            if len(set(marks := describe(group))) > 1:
                for each, mark in zip(group, marks, strict=True):
                    each.name += f" ({mark})" if mark else ""


def one_line(text: object) -> str:
    """Users' text without line breaks or a terminal's control codes."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def _paths(pattern: str) -> list[Path]:
    """The run folders and table files that a word of `runs=` names."""
    path = Path(pattern).expanduser()
    if path.is_file() and not _is_table(path) and path.name != RUN_FILE:
        raise HeliocastError(f"runs={pattern} is no CSV or Parquet table. Name a run's folder.")
    matches = [path] if path.exists() else map(Path, sorted(glob.glob(str(path), recursive=True)))  # noqa: PTH207
    paths = [found for match in matches for found in _within(match)] if pattern else []
    if not paths:
        cause = "holds no run or forecast table" if path.exists() else "matches no run or table"
        raise HeliocastError(
            f"runs={pattern} {cause}. Name the folder of a run or a sweep, or a CSV or Parquet "
            "table; write several as runs=[a,b]."
        )
    return paths


def _within(path: Path) -> Iterator[Path]:
    if path.is_dir():
        folders = {file.parent for file in path.rglob(RUN_FILE)}
        loose = [file for file in path.rglob(FORECAST_FILE) if file.parent not in folders]
        yield from sorted([*folders, *loose]) or sorted(filter(_is_table, path.iterdir()))
    elif (path.parent / RUN_FILE).is_file() and path.name in (RUN_FILE, FORECAST_FILE):
        yield path.parent
    elif _is_table(path):
        yield path


def _is_table(path: Path) -> bool:
    return path.is_file() and path.name.lower().endswith(SUFFIXES)


def _run(folder: Path, read: Reader) -> Origin | LeftOut:
    try:
        record: dict[str, Any] = json.loads((folder / RUN_FILE).read_text(encoding="utf-8"))
        name = one_line(record.get("run") or folder.name)[:MAX_NAME_LENGTH]
        if (status := record["status"]) != "finished":
            state = "not finished" if status == "running" else status
            reason = f"{state}: {record['error']}" if record.get("error") else state
            return LeftOut(name, str(folder), one_line(reason))
        settings = {one_line(key): one_line(value) for key, value in settings_of(record).items()}
        return Origin(
            name,
            one_line(record.get("model") or name),
            folder,
            {str(site["name"]): site.get("local_timezone") for site in record["sites"]},
            lambda: next(iter(read(folder / FORECAST_FILE).values())),
            settings if "model" in settings else _settings_in(name) | settings,
            record,
        )
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return LeftOut(folder.name, str(folder), f"its {RUN_FILE} is damaged")


def _tables(
    path: Path, read: Callable[[], dict[str, ScorableRows]], timezones: Mapping[str, str | None]
) -> list[Origin]:
    return [
        Origin(
            one_line(name)[:MAX_NAME_LENGTH],
            one_line(forecasts.model),
            path,
            {site: timezones.get(site) for site in forecasts.sites},
            partial(lambda run: read()[run], name),
            _settings_in(one_line(name)[:MAX_NAME_LENGTH]),
        )
        for name, forecasts in read().items()
    ]


def _settings_in(name: str) -> dict[str, str]:
    """All that is known of a run with no settings: its name, and the seed if that names one."""
    seed = SEED_IN_NAME.search(name)
    return {"name": SEED_IN_NAME.sub("", name)} | ({"seed": seed[1]} if seed else {})


def _joined(origins: Iterable[Origin]) -> list[Contender]:
    alike: dict[tuple, list[Contender]] = defaultdict(list)
    contenders = []
    for origin in origins:
        # A site table sets the data keys, so they differ from site to site.
        method = {
            item for item in origin.settings.items() if not item[0].startswith(("data.", "pv."))
        }
        peers = alike[origin.name, str(origin.record.get("step")), frozenset(method)]
        elsewhere = [
            peer
            for peer in peers
            if all(part.timezones.keys().isdisjoint(origin.timezones) for part in peer.origins)
        ]
        if elsewhere:
            likeness = [len(peer.settings.items() & origin.settings.items()) for peer in elsewhere]
            elsewhere[int(np.argmax(likeness))].origins.append(origin)
        else:
            peers.append(Contender(origin.name, [origin]))
            contenders.append(peers[-1])
    return contenders


def _differing_places(group: Sequence[Named]) -> list[str]:
    paths = [each.origins[0].path.resolve().parts for each in group]
    levels = enumerate(zip(*paths, strict=False))
    shared = next((level for level, names in levels if len(set(names)) > 1), 0)
    return [one_line("/".join(parts[shared:])) for parts in paths]


def _numbers(group: Sequence[Named]) -> list[str]:
    return [str(number + 1) for number in range(len(group))]
