"""All of a source's files, or a frame, as one list of timestamped samples."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from heliocast.core.clock import DAY
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import Findings, listing
from heliocast.data.measurements.samples import Extract, extract, time_columns, value_column
from heliocast.data.site_data import Station
from heliocast.data.sources import make_source
from heliocast.data.tables.columns import NoColumnError, has_times
from heliocast.data.tables.documents import (
    Document,
    errors_in,
    open_documents,
    statements_of,
    table_document,
)
from heliocast.data.tables.files import MAX_ROWS, contents, require_within
from heliocast.data.tables.numbers import without_missing_codes
from heliocast.data.tables.table import NO_ROWS, NoRowsError, Table, frame_table
from heliocast.data.tables.timestamps import AmbiguousDatesError
from heliocast.data.tables.units import is_energy, to_watts

Item = TypeVar("Item")
SAME_PLACE = 0.1  # degrees
CLEAR_SKY_AHEAD = 32 * DAY
SPARE_ROWS = 10  # so that a few stray timestamps cannot pass for the latest data


class NoTimesError(HeliocastError):
    """A table of something else, such as notes on the site. In a folder it is passed over."""


def read_frame(
    source: Source, trained: Station | None, frame: pd.DataFrame, findings: Findings
) -> Extract:
    return _read(table_document(frame_table(frame)), source, trained, findings)


def read_files(source: Source, trained: Station | None, live: bool, findings: Findings) -> Extract:
    if source.path is None:
        raise HeliocastError("Coordinates are given but no file. Name one with data.path.")
    passed_over, rows = {}, 0

    def read(name: str, content: bytes, source: Source) -> Extract | None:
        nonlocal rows
        try:
            with errors_in(name):
                part = _read_file(content, source, trained, live, findings)
        except (NoRowsError, NoTimesError) as error:
            passed_over[name] = error
            return None
        rows += len(part.values)
        require_within(rows, MAX_ROWS, "rows")
        return part

    extracts = _read_each(contents(source.path), read, source)
    if not extracts:
        errors = sorted(passed_over.values(), key=lambda error: str(error).endswith(NO_ROWS))
        raise errors[0] if errors else NoRowsError(f"{source.path}: {NO_ROWS}")
    if passed_over:
        findings.warn(f"Passed over files without rows of data: {listing(passed_over, 5)}.")
    if len(extracts) > 1:
        findings.note(f"Joined {len(extracts):,} files.")
    return _join(extracts)


def _read_each(
    items: Iterable[tuple[str, Item]],
    read: Callable[[str, Item, Source], Extract | None],
    source: Source,
) -> dict[str, Extract]:
    """By name. Where dates such as 01/02/2024 leave their order open, the other items decide."""
    extracts, undecided = {}, []
    for name, item in items:
        try:
            extracts[name] = read(name, item, source)
        except AmbiguousDatesError:
            undecided.append((name, item))
    orders = {part.source.date_order for part in extracts.values() if part} - {None}
    decided = replace(source, date_order=orders.pop()) if len(orders) == 1 else source
    extracts |= {name: read(name, item, decided) for name, item in undecided}
    return {name: part for name, part in extracts.items() if part}


def _read_file(
    content: bytes, source: Source, trained: Station | None, live: bool, findings: Findings
) -> Extract:
    """A file's sheets and parts are joined, each read by its own header."""
    documents = list(open_documents(content, live, findings))
    several, refusals = len(documents) > 1, {}
    varying = _varying_keys(documents, source) if several and not trained else {}
    chosen: list[Table] = []

    def read(name: str, document: Document, source: Source) -> Extract | None:
        table = document.table
        continues = table.part and all(table.names == each.names for each in chosen)
        if chosen and document.provider.alternatives and not continues:
            return None
        try:
            with errors_in(table.part if several else ""):
                own = replace(source, **varying.get(table.part, {}))
                part = _read(document, own, trained, findings)
        except (NoColumnError, NoRowsError) as error:
            refusals[name] = error if has_times(table) else NoTimesError(str(error))
            return None
        chosen.append(table)
        return part

    named = ((each.table.part or f"table {n}", each) for n, each in enumerate(documents, 1))
    parts = _read_each(named, read, source)
    pa.default_memory_pool().release_unused()  # Arrow would keep the memory of the cells' text
    if not parts:
        errors = sorted(refusals.values(), key=lambda error: isinstance(error, NoTimesError))
        raise errors[0] if errors else NoRowsError()
    lacking = [name for name, error in refusals.items() if isinstance(error, NoColumnError)]
    if lacking and not documents[0].provider.alternatives:
        findings.warn(f"Passed over {listing(lacking, 5)}, for lack of the columns.")
    if len(parts) > 1:
        findings.note(f"Joined {listing(parts, 5)}, each read by its own header.")
    return _join(parts)


def _varying_keys(documents: list[Document], source: Source) -> dict[str, dict[str, Any]]:
    """For each part, the keys to unset: none can hold for all if the headers differ in it."""
    stated = {}
    for document in documents:
        with suppress(HeliocastError):
            time = time_columns(document, source, None)
            value = value_column(document, source, None, time)
            stated[document.table.part] = statements_of(document, source, time, value)
    first = next(iter(stated.values()), {})
    varying = {key for said in stated.values() for key in said if said[key] != first[key]}
    return {part: {key: None for key in varying if said[key]} for part, said in stated.items()}


def _read(
    document: Document, source: Source, trained: Station | None, findings: Findings
) -> Extract:
    place = document.place
    typed = {key: getattr(source, key) for key in place if getattr(source, key) is not None}
    if any(abs(typed[key] - place[key]) > SAME_PLACE for key in typed.keys() - {"altitude"}):
        findings.warn(
            f"The file's header puts the site at {place['latitude']:g}, {place['longitude']:g}, "
            "but data.latitude and data.longitude are used as given."
        )
    found = make_source({key: place[key] for key in place.keys() - typed.keys()})
    source = replace(source, **{key: getattr(found, key) for key in place.keys() - typed.keys()})
    return extract(document, source, trained, findings)


def _join(parts: dict[str, Extract]) -> Extract:
    """The latest part speaks for all, because live files will be like it."""
    parts = dict(sorted(parts.items(), key=lambda item: item[1].values["timestamp"].min()))
    last_name, last = list(parts.items())[-1]
    if len(parts) == 1:
        return last
    frames = []
    for name, part in parts.items():
        if difference := _difference(part, last):
            raise HeliocastError(
                f"{name} and {last_name} differ in their {difference}, so they are not one series. "
                "Narrow data.path with a glob, or give the key that holds for both."
            )
        ratios = {k: to_watts(u, 1) / to_watts(last.units[k], 1) for k, u in part.units.items()}
        frames.append(part.values.assign(**{k: part.values[k] * r for k, r in ratios.items()}))
    return replace(last, values=pd.concat(frames, ignore_index=True))


def _difference(one: Extract, other: Extract) -> str | None:
    def kinds(part: Extract) -> dict[str, bool]:
        return {key: is_energy(unit) for key, unit in part.units.items()}

    for key in ("latitude", "longitude"):
        here, there = getattr(one.source, key), getattr(other.source, key)
        if None not in (here, there) and abs(here - there) > SAME_PLACE:
            return f"data.{key}"
    if (one.source.label or "end") != (other.source.label or "end"):
        return "data.label"
    return "data.unit" if kinds(one) != kinds(other) else None


def recent_rows(
    frame: pd.DataFrame, source: Source, until: pd.Timestamp | None, keep: pd.Timedelta
) -> pd.DataFrame:
    """A sorted frame without the rows that are surely too old, found by bisection."""
    names = [name for name in (*(source.time or ())[:1], "end", "time") if name in frame]
    times = frame.index if isinstance(frame.index, pd.DatetimeIndex) or not names else None
    times = pd.Index(frame[names[0]]) if times is None and frame.columns.is_unique else times
    column = source.power or source.ghi
    values = frame.get(column if column in frame else "power" if source.power else "ghi")
    if not isinstance(times, pd.DatetimeIndex) or not isinstance(values, pd.Series) or source.where:
        return frame
    if not times.is_monotonic_increasing or not pd.api.types.is_numeric_dtype(values):
        return frame
    margin = 2 * DAY  # for any zone and label
    stop = last = len(frame)
    if until is not None:
        bounds = pd.DatetimeIndex([until - margin, until + CLEAR_SKY_AHEAD]).floor("s")
        stop, last = times.searchsorted(bounds.tz_convert(times.tz)).tolist()
    reach = 4 * SPARE_ROWS
    while reach < stop and _count_values(values.iloc[stop - reach : stop]) < SPARE_ROWS:
        reach *= 2
    if reach >= stop:
        return frame
    first = times.searchsorted((times[stop - reach] - keep - margin).as_unit(times.unit))
    return frame.iloc[first:last]


def _count_values(cells: pd.Series) -> int:
    return int(np.isfinite(without_missing_codes(cells.to_numpy(float, na_value=np.nan))).sum())
