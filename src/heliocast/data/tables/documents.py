"""The way into the table reader: from a path, or a file's bytes, to documents.

A `Document` is one table, with its provider and what its header states. `read_documents` gives
those of a path, whether its files are text, JSON, workbooks or Parquet:

    for document in read_documents(path, findings):
        column = find_named(document.table, "ghi", "data.ghi")
        cells = document.table.read([column])
        ghi = read_numbers(cells[column], "ghi", findings)

`statements_of` gives the time zone, the unit and the label that a document states for its columns.
The label says whether a timestamp marks the start, the middle or the end of its interval.
"""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from heliocast.core.clock import HOUR
from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, listing, quote
from heliocast.data.read_spec import MEASUREMENT_KEYS, KeyNames, ReadSpec
from heliocast.data.tables.delimited import text_tables
from heliocast.data.tables.files import MAX_BYTES, MAX_ROWS, contents, require_within, to_utf8
from heliocast.data.tables.json_records import json_tables
from heliocast.data.tables.preamble import PLACE_WORDS, stated_place, stated_zone
from heliocast.data.tables.providers import (
    PLAIN,
    SIGNATURE_LENGTH,
    SOLAR_ZONE,
    Provider,
    identify,
)
from heliocast.data.tables.quality_flags import screened
from heliocast.data.tables.table import HEAD_ROWS, NoRowsError, Table, frame_table, no_rows_message
from heliocast.data.tables.time_columns import read_timestamps, to_instants
from heliocast.data.tables.timestamps import (
    TimestampFormat,
    find_zone,
    fixed_zone,
    standard_zone,
)
from heliocast.data.tables.units import (
    find_meter_unit,
    find_rare_unit,
    find_unit,
)
from heliocast.data.tables.vocabulary import described_label, is_instant_name, stated_label
from heliocast.data.tables.workbook import WORKBOOK_STARTS, sheet_tables

# What pvlib's readers raise on a file that is not quite as its provider writes it.
READER_ERRORS = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    NameError,
    StopIteration,
    ArithmeticError,
)
JSON_START = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[\]{"])')
PARQUET_START = b"PAR1"
# These providers' files are plain tables too, so they can be read after a spreadsheet saved them.
PLAIN_TABLE_PROVIDERS = ("MIDC", "NSRDB", "TMY3")


@dataclass(frozen=True)
class Document:
    """One table of a file, with what is known of it.

    Attributes:
        provider: Whose format the file is in.
        place: The `latitude`, `longitude` and `altitude` that its header states.
        timezone: The zone that its header states for the timestamps.
        name: The file's name, for messages.
    """

    table: Table
    provider: Provider
    place: dict[str, float] = field(default_factory=dict)
    timezone: str | None = None
    name: str = ""


def open_documents(
    content: bytes, live: bool, findings: Findings, keys: KeyNames = MEASUREMENT_KEYS
) -> Iterator[Document]:
    """A document for each sheet of a workbook, each table of JSON, and each differing header."""
    for document in _documents(content, live, findings, keys):
        table = replace(document.table, keys=keys)
        if document.provider.rules:
            table = screened(table, document.provider.rules, findings)
        yield replace(document, table=table)


def _documents(
    content: bytes, live: bool, findings: Findings, keys: KeyNames
) -> Iterator[Document]:
    """The tables of a file, whose kind is told from its first bytes."""
    if content.startswith(PARQUET_START):
        yield table_document(frame_table(_read_parquet(content, keys), keys))
    elif content.startswith(WORKBOOK_STARTS):
        for parts in sheet_tables(content, keys):
            yield from _parts_of_one_file(parts, None)
    else:
        text = to_utf8(content)
        provider = identify(text[:SIGNATURE_LENGTH].decode(errors="replace"))
        if provider.reader is not None:
            yield from _provider_documents(text, provider, live, findings, keys)
        elif JSON_START.match(text):
            provider = replace(provider, alternatives=True)
            yield from (table_document(table, provider) for table in json_tables(text, findings))
        else:
            yield from _parts_of_one_file(text_tables(text, live, findings, keys), provider)


def table_document(table: Table, provider: Provider | None = None) -> Document:
    """A table with what its preamble states. Unless given, the provider is told from its header."""
    provider = provider or identify("\n".join(map(",".join, [*table.preamble, table.names])))
    return Document(table, provider, stated_place(table.preamble), stated_zone(table.preamble))


def _parts_of_one_file(tables: Iterable[Table], provider: Provider | None) -> Iterator[Document]:
    """A document for each part of a file. What a header does not state is kept from above."""
    above = None
    for table in tables:
        own = table_document(table, None if above else provider)
        if above:
            own = Document(
                replace(table, preamble=[*table.preamble, *above.table.preamble][:HEAD_ROWS]),
                above.provider if own.provider is PLAIN else own.provider,
                own.place or above.place,
                own.timezone or above.timezone,
            )
        yield own
        above = own


def _read_parquet(content: bytes, keys: KeyNames) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        size = file.metadata
        require_within(size.num_rows, MAX_ROWS, "rows", keys)
        require_within(8 * size.num_rows * size.num_columns, MAX_BYTES, "bytes when unpacked", keys)
        return file.read().to_pandas()
    except HeliocastError:
        raise
    except (pa.ArrowException, OSError, *READER_ERRORS) as error:
        raise HeliocastError(f"The Parquet file is damaged: {quote(error)}.") from error


def _provider_documents(
    text: bytes, provider: Provider, live: bool, findings: Findings, keys: KeyNames
) -> Iterable[Document]:
    """A file in a provider's own format, through pvlib's reader."""
    assert provider.reader is not None
    require_within(text.count(b"\n"), MAX_ROWS, "rows", keys)
    attempts = [text]
    if not text.endswith((b"\n", b"}")):  # the last line may be half-written
        whole_lines = text[: text.rfind(b"\n") + 1]
        attempts = [whole_lines] if live else [text, whole_lines]
    for attempt in attempts:
        try:
            document = _network_document(*provider.reader(attempt.decode()), provider)
        except HeliocastError:
            raise
        except READER_ERRORS:
            continue
        if attempt is not text:
            findings.count("half-written last lines dropped", 1)
        return [document]
    if provider.name in PLAIN_TABLE_PROVIDERS:
        return _parts_of_one_file(text_tables(text, live, findings, keys), provider)
    raise HeliocastError(
        f"This looks like a {provider.name} file, but it is damaged or was edited. "
        f"Point {keys.path} at the file as it was downloaded."
    )


def _network_document(frame: pd.DataFrame, header: dict, provider: Provider) -> Document:
    """A document of the frame and the header that one of pvlib's readers gave."""
    if frame.empty:
        raise NoRowsError
    index = pd.DatetimeIndex(frame.index)
    zone = fixed_zone((index[0].utcoffset() or 0 * HOUR) / HOUR)
    stated = {str(key).lower().replace("elevation", "altitude"): header[key] for key in header}
    place = {key: float(stated[key]) for key in PLACE_WORDS if key in stated}
    table = frame_table(frame.set_axis(index.tz_localize(None).rename("time")))
    return Document(table, provider, place, zone)


def statements_of(
    document: Document,
    spec: ReadSpec,
    time: list[int],
    value: int,
    has_clock: bool = True,
    unit_in_rows: str = "",
) -> dict[str, Any]:
    """The `timezone`, `label` and `unit` that the file states for these columns, or None."""
    return {
        "timezone": stated_timezone(document, time, spec.longitude),
        "label": _stated_label(document, time, value, has_clock),
        "unit": stated_unit(document, value, bool(spec.power), unit_in_rows),
    }


def stated_unit(document: Document, column: int, is_power: bool, in_rows: str = "") -> str | None:
    """The unit in the column's name, under it, beside it (`in_rows`) or in a note on it.

    Failing those, irradiance is in the provider's unit.
    """
    table = document.table
    for text in [table.describe(column), in_rows, *table.notes(table.names[column])]:
        if is_power and (unit := find_meter_unit(text)):
            return unit
        if unit := find_unit(text):
            return unit
    if not is_power:
        return document.provider.unit
    below = (row[column] for row in table.units if column < len(row))
    rare = map(find_rare_unit, [table.names[column], *below, in_rows])
    return next(filter(None, rare), in_rows or None)


def stated_timezone(document: Document, time: list[int], longitude: float | None) -> str | None:
    """The zone in the `time` columns' names, or else the header's, the provider's or a note's."""
    named = find_zone(" ".join(map(document.table.describe, time)))
    zone = named or document.timezone or document.provider.timezone
    if zone == SOLAR_ZONE:
        return standard_zone(document.place.get("longitude", longitude or 0))
    return zone or find_zone(_time_notes(document, time))


def _stated_label(document: Document, time: list[int], value: int, has_clock: bool) -> str | None:
    """Whether the timestamps are said to mark each interval's `start`, `middle` or `end`."""
    names = document.table.names
    if named := next(filter(None, (stated_label(names[n]) for n in time)), None):
        return named
    if not has_clock:
        return None
    if is_instant_name(names[value]):
        return "middle"
    return document.provider.label or described_label(_time_notes(document, time))


def _time_notes(document: Document, time: list[int]) -> str:
    """The notes on the time columns, except those with a date, which are about the export."""
    table = document.table
    lines = [line for n in time for line in table.notes(table.names[n])]
    return " ".join(line for line in lines if not re.search(r"\d{4}|\d[-/.]\d+[-/.]\d", line))


def read_documents(
    path: str, findings: Findings, *, live: bool = False, keys: KeyNames = MEASUREMENT_KEYS
) -> Iterator[Document]:
    """Every table of a file, a folder or a glob, in the order of the files' names.

    Files without rows are passed over with a warning. `NoRowsError` is raised if none has any.

    Args:
        live: Drop a last line that a logger may be in the middle of writing.
        keys: The names of the keys, for messages.
    """
    empty_files = []
    any_found = False
    for name, content in contents(path, keys):
        try:
            with errors_in(name):
                documents = list(open_documents(content, live, findings, keys))
        except NoRowsError:
            empty_files.append(name)
            continue
        for document in documents:
            any_found = True
            yield replace(document, name=name)
    if not any_found:
        raise NoRowsError(f"{listing(empty_files, 3) or path}: {no_rows_message(keys)}")
    if empty_files:
        findings.warn(f"Passed over files without rows of data: {listing(empty_files, 5)}.")


@contextmanager
def errors_in(name: str) -> Iterator[None]:
    """Put a file's name before the message of any `HeliocastError`, which keeps its class."""
    try:
        yield
    except HeliocastError as error:
        if name:
            error.args = (f"{name}: {error}",)
        raise


def read_times(
    document: Document,
    cells: dict[int, pd.Series],
    time_format: TimestampFormat,
    findings: Findings,
) -> tuple[pd.DatetimeIndex, TimestampFormat]:
    """A time in UTC for each row, NaT for a row such as a footer; and the format that was found.

    Args:
        cells: From `table.read`: one column of timestamps, or the columns of a date and a time.
        time_format: If it has no zone, the one that the document states is used.
    """
    zone = time_format.timezone or stated_timezone(document, list(cells), None)
    time_format = replace(time_format, timezone=zone, keys=document.table.keys)
    timestamps = read_timestamps(document.table, cells, time_format, findings)
    instants, _ = to_instants(timestamps, ReadSpec(timezone=zone), findings)
    return pd.DatetimeIndex(np.asarray(instants), tz="UTC"), timestamps.time_format
