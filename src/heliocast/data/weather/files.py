"""Reading the files of `data.nwp`, of which there may be thousands: one for each run.

`read_files` skips the fetched runs that are outside the wanted window, and reads small files that
share a header as one table, which is far quicker than opening each.
"""

import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from math import ceil
from pathlib import Path

import pandas as pd

from heliocast.core.clock import DAY
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.findings import Findings, listing
from heliocast.data.read_spec import WEATHER_KEYS
from heliocast.data.tables.columns import NoColumnError
from heliocast.data.tables.documents import Document, errors_in, open_documents, read_documents
from heliocast.data.tables.files import NoFilesError, list_files
from heliocast.data.tables.table import NoRowsError, no_rows_message
from heliocast.data.weather import fetched_folder as archive
from heliocast.data.weather.availability import OPEN_METEO, RunOrigin
from heliocast.data.weather.rows import RunRows, read_table, warn_if_far

# Runs are read from this long before a window: that covers the longest run that reaches into it,
# and the earlier run that it is compared with.
LOOK_BACK = 19 * DAY
RUN_HEADER = b"issue_time,"  # the start of a file that can be joined to others
MAX_RUN_BYTES = 2**20  # a larger file is not joined
PARTS = 8  # if joined files cannot be read, they are split into this many groups to find the fault


@dataclass(frozen=True)
class RunWindow:
    """The part of the forecasts that is wanted, and whether it is for a live forecast.

    Attributes:
        since: Intervals that end before this are left out.
        until: Runs that are available only after this are left out.
        max_runs: The most fetched runs to read. They are evenly spread.
    """

    live: bool = False
    since: pd.Timestamp | None = None
    until: pd.Timestamp | None = None
    max_runs: int | None = None


def read_files(source: Source, site: Site, window: RunWindow, findings: Findings) -> list[RunRows]:
    """Every table of forecasts. In a live forecast, a damaged file among good ones is skipped."""
    path = str(source.nwp)
    warn_if_far(archive.read_about(Path(path)), site, findings)
    tables: list[RunRows] = []
    refusals: dict[str, HeliocastError] = {}
    for group in _joinable_groups(_relevant_files(path, window)):
        # The keys say how to read the user's files. Fetched ones need none.
        is_fetched = archive.issue_time_of(group[0][0]) is not None
        settings = Source(nwp_columns=source.nwp_columns) if is_fetched else source
        joined, single_files = _read_joined(group, settings, site, findings)
        tables += joined
        for file in single_files:
            try:
                documents = list(
                    read_documents(str(file), findings, live=window.live, keys=WEATHER_KEYS)
                )
                with errors_in(file.name):
                    tables += _read_documents(documents, [file], settings, site, findings)
            except HeliocastError as error:
                if not (window.live or isinstance(error, NoRowsError)):
                    raise
                refusals[str(file)] = error
    if window.live and tables:
        refusals = _not_replaced(refusals, tables)
    _report_unreadable(refusals, bool(tables), window, findings)
    return tables


def _joinable_groups(files: list[Path]) -> list[list[tuple[Path, bytes]]]:
    """Small files of runs with their text, grouped by their header. Any other file is alone."""
    groups: dict[object, list[tuple[Path, bytes]]] = defaultdict(list)
    for file in files:
        try:
            text = file.read_bytes() if file.stat().st_size < MAX_RUN_BYTES else b""
        except OSError:
            text = b""
        if text.startswith(RUN_HEADER) and text.endswith(b"\n"):
            is_fetched = archive.issue_time_of(file) is not None
            header = text.partition(b"\n")[0]
            groups[is_fetched, header].append((file, text))
        else:
            groups[file].append((file, b""))
    return list(groups.values())


def _relevant_files(path: str, window: RunWindow) -> list[Path]:
    """The files that may matter. An archive's are chosen by name, without opening them."""

    def may_matter(file: Path) -> bool:
        issued = archive.issue_time_of(file)
        if issued is None:
            return True
        return first <= issued <= last

    first = datetime.min.replace(tzinfo=UTC)
    last = datetime.max.replace(tzinfo=UTC)
    if window.since is not None:
        first = (window.since - LOOK_BACK).floor("us").to_pydatetime()
    if window.until is not None:
        last = window.until.floor("us").to_pydatetime()
    try:
        return _thinned(list_files(path, WEATHER_KEYS, may_matter), window.max_runs)
    except NoFilesError:
        named = Path(path)
        folder = named.parent if set(named.name) & set("*?") else named
        if window.live and os.path.isdir(folder):  # noqa: PTH112 (it never raises)
            return []
        raise


def _thinned(files: list[Path], max_runs: int | None) -> list[Path]:
    """The files, with the fetched runs thinned evenly to `max_runs`. The newest always stays."""
    if max_runs is None:
        return files
    newest_first = sorted(filter(archive.issue_time_of, files), reverse=True)
    stride = max(1, ceil(len(newest_first) / max_runs))
    left_out = set(newest_first) - set(newest_first[::stride])
    return [file for file in files if file not in left_out]


def _read_joined(
    texts: list[tuple[Path, bytes]], source: Source, site: Site, findings: Findings
) -> tuple[list[RunRows], list[Path]]:
    """Files with one header as one table, since opening a table costs far more than its rows.

    Returns:
        The tables, and the files to read one by one, so that a message can name the faulty one.
    """
    if len(texts) == 1:
        return [], [texts[0][0]]
    text = b"".join([texts[0][1], *(each.partition(b"\n")[2] for _, each in texts[1:])])
    found = Findings()
    try:
        documents = open_documents(text, False, found, WEATHER_KEYS)
        tables = _read_documents(documents, [file for file, _ in texts], source, site, found)
    except HeliocastError:
        tables = []
    if tables and not found.warnings and not any("dropped" in each for each in found.repairs):
        findings.notes += [note for note in found.notes if note not in findings.notes]
        findings.repairs += found.repairs
        return tables, []
    size = max(1, len(texts) // PARTS)
    parts = [
        _read_joined(texts[first : first + size], source, site, findings)
        for first in range(0, len(texts), size)
    ]
    return [t for tables, _ in parts for t in tables], [f for _, files in parts for f in files]


def _read_documents(
    documents: Iterable[Document], files: list[Path], source: Source, site: Site, findings: Findings
) -> list[RunRows]:
    """The tables that hold forecasts, of one file or of several that were joined."""
    file = files[0] if len(files) == 1 else None
    name = f"{files[0].parent.name}/{files[0].name}"
    tables = []
    refusals = []
    for document in documents:
        try:
            tables.append(read_table(RunOrigin(document, file, name), source, site, findings))
        except (NoColumnError, NoRowsError) as error:
            refusals.append(error)
            continue
        if document.provider.name == OPEN_METEO:  # a reply's blocks repeat one forecast
            break
    if not tables:
        raise refusals[0] if refusals else NoRowsError(no_rows_message(WEATHER_KEYS))
    return tables


def _not_replaced(
    refusals: dict[str, HeliocastError], tables: list[RunRows]
) -> dict[str, HeliocastError]:
    """The refusals, except of fetched files that a newer run replaces, which are not needed."""
    newest = pd.concat([table.rows["issue_time"] for table in tables]).max()

    def is_replaced(name: str) -> bool:
        issued = archive.issue_time_of(Path(name))
        return issued is not None and issued < newest

    return {name: error for name, error in refusals.items() if not is_replaced(name)}


def _report_unreadable(
    refusals: dict[str, HeliocastError], any_read: bool, window: RunWindow, findings: Findings
) -> None:
    """Warn of unreadable files. If none can be read, raise: the settings are the likely cause."""
    if not refusals:
        return
    errors = list(refusals.values())
    grave = [
        error
        for name, error in refusals.items()
        if not isinstance(error, NoRowsError) and not archive.issue_time_of(Path(name))
    ]
    if not any_read and (grave or not window.live):
        raise (grave or errors)[0]
    names = listing((Path(name).name for name in refusals), 5)
    with_cause = f" {grave[0]}" if grave else ""
    findings.warn(f"Passed over weather forecast files that cannot be read: {names}.{with_cause}")
