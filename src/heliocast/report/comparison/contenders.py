"""From `runs=` to contenders: runs of the same settings on different sites count as one."""

import csv
import glob
import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.evaluate.metrics import ALL
from heliocast.report.comparison.forecast_files import SUFFIXES, Forecasts, read_forecasts

RUN_FILE = "run.json"
FORECAST_FILE = "forecasts.parquet"
LONGEST_NAME = 300
Reader = Callable[[Path], dict[str, Forecasts]]


class LeftOut(NamedTuple):
    run: str
    path: str
    reason: str


@dataclass(frozen=True)
class Source:
    """A run's folder, or one run in a table. Rows are read on demand, to keep memory flat."""

    name: str
    model: str
    path: Path
    timezones: Mapping[str, str | None]  # by site
    load: Callable[[], Forecasts]
    settings: Mapping[str, str] = field(default_factory=dict)
    step: str | None = None
    is_run: bool = False


@dataclass
class Contender:
    name: str
    sources: list[Source]

    @property
    def model(self) -> str:
        return self.sources[0].model

    @property
    def path(self) -> str:
        return "; ".join(str(source.path) for source in self.sources)

    @property
    def settings(self) -> dict[str, str]:
        """The settings that hold at all of its sites."""
        return {
            key: value
            for key, value in self.sources[0].settings.items()
            if all(source.settings.get(key) == value for source in self.sources)
        }

    def validation_rmse(self) -> float:
        """Pooled over its sites, on its own validation rows. NaN where a run has none."""
        counts, errors = np.array([_validation(source) for source in self.sources]).T
        return float(np.sqrt(counts @ errors**2 / counts.sum())) if counts.all() else np.nan


def find_contenders(patterns: Sequence[str]) -> tuple[list[Contender], list[LeftOut]]:
    """The contenders in folders, globs and files, and what was found there but is of no use."""
    read: Reader = lru_cache(maxsize=1)(read_forecasts)
    sources: list[Source] = []
    left_out: list[LeftOut] = []
    seen: set[Path] = set()
    for pattern in patterns:
        for path in _paths(pattern):
            if path.resolve() in seen:
                continue
            seen.add(path.resolve())
            try:
                found = [_run(path, read)] if path.is_dir() else _table(path, read)
            except HeliocastError as error:
                if path.is_file() and path == Path(pattern).expanduser():
                    raise
                found = [LeftOut(path.name, str(path), one_line(error))]
            sources += [item for item in found if isinstance(item, Source)]
            left_out += [item for item in found if isinstance(item, LeftOut)]
    return _named_apart(_joined(sources)), left_out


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


def _run(folder: Path, read: Reader) -> Source | LeftOut:
    try:
        record: dict[str, Any] = json.loads((folder / RUN_FILE).read_text(encoding="utf-8"))
        name = one_line(record.get("run") or folder.name)[:LONGEST_NAME]
        if (status := record["status"]) != "finished":
            state = "not finished" if status == "running" else status
            reason = f"{state}: {record['error']}" if record.get("error") else state
            return LeftOut(name, str(folder), one_line(reason))
        return Source(
            name,
            one_line(record.get("model") or name),
            folder,
            {str(site["name"]): site.get("local_timezone") for site in record["sites"]},
            lambda: next(iter(read(folder / FORECAST_FILE).values())),
            {key: _as_typed(value) for key, value in record.get("settings", {}).items()},
            step=str(record.get("step")),
            is_run=True,
        )
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return LeftOut(folder.name, str(folder), f"its {RUN_FILE} is damaged")


def _as_typed(value: object) -> str:
    return one_line(value if isinstance(value, str) else json.dumps(value))


def _table(path: Path, read: Reader) -> list[Source | LeftOut]:
    return [
        Source(
            one_line(name)[:LONGEST_NAME],
            one_line(forecasts.model),
            path,
            dict.fromkeys(forecasts.sites),
            partial(lambda run: read(path)[run], name),
        )
        for name, forecasts in read(path).items()
    ]


def _validation(source: Source) -> tuple[float, float]:
    try:
        with (source.path / "metrics.csv").open(encoding="utf-8", newline="") as file:
            for row in csv.DictReader(file):
                if (row["split"], row["site"], row["lead_minutes"]) == ("validation", ALL, ALL):
                    return float(row["n"]), float(row["rmse"])
    except (OSError, ValueError, KeyError, TypeError, csv.Error):
        pass
    return 0, np.nan


def _joined(sources: Iterable[Source]) -> list[Contender]:
    alike: dict[tuple, list[Contender]] = defaultdict(list)
    contenders = []
    for source in sources:
        # A site table sets the data keys, so they differ from site to site.
        method = {item for item in source.settings.items() if not item[0].startswith("data.")}
        peers = alike[source.name, source.step, frozenset(method)]
        elsewhere = [
            peer
            for peer in peers
            if all(part.timezones.keys().isdisjoint(source.timezones) for part in peer.sources)
        ]
        if elsewhere:
            likeness = [len(peer.settings.items() & source.settings.items()) for peer in elsewhere]
            elsewhere[int(np.argmax(likeness))].sources.append(source)
        else:
            peers.append(Contender(source.name, [source]))
            contenders.append(peers[-1])
    return contenders


def _named_apart(contenders: list[Contender]) -> list[Contender]:
    """Lengthen shared names by the settings that differ, else by folder, else by number."""
    for describe in (_differing_settings, _differing_places, _numbers):
        namesakes = defaultdict(list)
        for contender in contenders:
            namesakes[contender.name].append(contender)
        for group in namesakes.values():
            if len(set(marks := describe(group))) > 1:
                for contender, mark in zip(group, marks, strict=True):
                    contender.name += f" ({mark})" if mark else ""
    return contenders


def _differing_settings(group: list[Contender]) -> list[str]:
    settings = [contender.settings for contender in group]
    marks = [""] * len(group)
    for key in dict.fromkeys(["data.site", *settings[0]]) if len(group) > 1 else ():
        values = [each.get(key) for each in settings]
        if len(set(zip(marks, values, strict=True))) > len(set(marks)):
            marks = [
                mark if value is None else f"{mark} {key}={value}".strip()
                for mark, value in zip(marks, values, strict=True)
            ]
    return marks


def _differing_places(group: list[Contender]) -> list[str]:
    paths = [contender.sources[0].path.resolve().parts for contender in group]
    levels = enumerate(zip(*paths, strict=False))
    shared = next((level for level, names in levels if len(set(names)) > 1), 0)
    return [one_line("/".join(parts[shared:])) for parts in paths]


def _numbers(group: list[Contender]) -> list[str]:
    return [str(number + 1) for number in range(len(group))]
