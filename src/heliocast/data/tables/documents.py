"""The one table reader: from a path to tables, and from their cells to times and numbers.

for document in read_documents(path, findings):
    with errors_in(document.name):
        table = document.table
        time, ghi = find_named(table, "time", "data.time"), find_named(table, "ghi", "data.ghi")
        cells = table.read([time, ghi])
        times = read_times(document, {time: cells[time]}, findings)
        values = read_numbers(cells[ghi], "ghi", findings)

What a file says of its zone, label and unit, and whether that or a key counts.

From a file's bytes to its tables, each with its provider.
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
from heliocast.core.source import Source
from heliocast.data.findings import Findings, listing, quote
from heliocast.data.read_spec import MEASUREMENT_KEYS, KeyNames, ReadSpec
from heliocast.data.tables.columns import find_named
from heliocast.data.tables.delimited import text_tables
from heliocast.data.tables.files import MAX_BYTES, MAX_ROWS, contents, require_within, to_utf8
from heliocast.data.tables.headers import PLACE_WORDS, stated_place, stated_zone
from heliocast.data.tables.json_records import json_tables
from heliocast.data.tables.numbers import read_numbers
from heliocast.data.tables.providers import (
    PLAIN,
    SIGNATURE_LENGTH,
    SOLAR_ZONE,
    Provider,
    identify,
    screened,
)
from heliocast.data.tables.table import HEAD_ROWS, NoRowsError, Table, frame_table, no_rows_message
from heliocast.data.tables.time_columns import read_timestamps, to_instants
from heliocast.data.tables.timestamps import Habits, find_zone, fixed_zone, offsets, standard_zone
from heliocast.data.tables.units import (
    IRRADIANCE_UNITS,
    LIGHT_UNITS,
    METER_UNITS,
    find_meter_unit,
    find_unit,
    is_energy,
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


@dataclass(frozen=True)
class Document:
    """A table, and what its header says of the site and the timestamps' zone."""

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
    if content.startswith(b"PAR1"):
        yield table_document(frame_table(_read_parquet(content, keys), keys))
    elif content.startswith(WORKBOOK_STARTS):
        for parts in sheet_tables(content, keys):
            yield from _continued(parts, None)
    else:
        text = to_utf8(content)
        provider = identify(text[:SIGNATURE_LENGTH].decode(errors="replace"))
        if provider.reader is not None:
            yield from _provider_documents(text, provider, live, findings, keys)
        elif JSON_START.match(text):
            provider = replace(provider, alternatives=True)
            yield from (table_document(table, provider) for table in json_tables(text, findings))
        else:
            yield from _continued(text_tables(text, live, findings, keys), provider)


def table_document(table: Table, provider: Provider | None = None) -> Document:
    provider = provider or identify("\n".join(map(",".join, [*table.preamble, table.names])))
    return Document(table, provider, stated_place(table.preamble), stated_zone(table.preamble))


def _continued(tables: Iterable[Table], provider: Provider | None) -> Iterator[Document]:
    """The parts of one file. What a later header leaves unsaid holds as it did above."""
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
    assert provider.reader is not None
    require_within(text.count(b"\n"), MAX_ROWS, "rows", keys)
    endings = [text]
    if not text.endswith((b"\n", b"}")):
        # Last in line is the reading that drops a half-written line; for a live file, the only one.
        endings = [*([] if live else endings), text[: text.rfind(b"\n") + 1]]
    for attempt in endings:
        try:
            document = _network_document(*provider.reader(attempt.decode()), provider)
        except HeliocastError:
            raise
        except READER_ERRORS:
            continue
        findings.count("half-written last lines dropped", attempt is not text)
        return [document]
    if provider.name in ("MIDC", "NSRDB", "TMY3"):  # plain tables, perhaps saved by a spreadsheet
        return _continued(text_tables(text, live, findings, keys), provider)
    raise HeliocastError(
        f"This looks like a {provider.name} file, but it is damaged or was edited. "
        f"Point {keys.path} at the file as it was downloaded."
    )


def _network_document(frame: pd.DataFrame, header: dict, provider: Provider) -> Document:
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
    source: ReadSpec | Source,
    time: list[int],
    value: int,
    has_clock: bool = True,
    unit_in_rows: str = "",
) -> dict[str, Any]:
    """The `timezone`, `label` and `unit` that the file states for these columns, or None."""
    return {
        "timezone": stated_timezone(document, time, source.longitude),
        "label": _stated_label(document, time, value, has_clock),
        "unit": stated_unit(document, value, bool(source.power), unit_in_rows),
    }


def stated_unit(document: Document, column: int, is_power: bool, in_rows: str = "") -> str | None:
    """The unit in the column's name, under it, beside it or in a note; else the provider's."""
    table = document.table
    texts = [table.describe(column), in_rows, *table.notes(table.names[column])]
    found = [(is_power and find_meter_unit(text)) or find_unit(text) for text in texts]
    return next(filter(None, found), None if is_power else document.provider.unit)


def stated_timezone(document: Document, time: list[int], longitude: float | None) -> str | None:
    named = find_zone(" ".join(map(document.table.describe, time)))
    zone = named or document.timezone or document.provider.timezone
    if zone == SOLAR_ZONE:
        return standard_zone(document.place.get("longitude", longitude or 0))
    return zone or find_zone(_notes(document, time))


def _stated_label(document: Document, time: list[int], value: int, has_clock: bool) -> str | None:
    names = document.table.names
    if named := next(filter(None, (stated_label(names[n]) for n in time)), None):
        return named
    if not has_clock:
        return None
    if is_instant_name(names[value]):
        return "middle"
    return document.provider.label or described_label(_notes(document, time))


def _notes(document: Document, time: list[int]) -> str:
    """The notes on the time columns. One with a date in it is about the export."""
    table = document.table
    lines = [line for n in time for line in table.notes(table.names[n])]
    return " ".join(line for line in lines if not re.search(r"\d{4}|\d[-/.]\d+[-/.]\d", line))


def settle(
    source: Source, stated: dict[str, Any], before: dict[str, Any] | None, findings: Findings
) -> Source:
    """A key wins over the file, unless the file says other than the one that the key was for.

    `before` is what the training file stated.
    """
    settled = {}
    for key, said in stated.items():
        given = getattr(source, key)
        changed = before is not None and before[key] != said
        settled[key] = said if said and (changed or not given) else given
        if said and given and before is None and not _same(key, said, given):
            say = findings.note if key == "label" else findings.warn
            say(f"data.{key}={given} is used as given, though the file suggests {said}.")
    return _with_unit(replace(source, **settled), findings)


def _same(key: str, said: str, given: str) -> bool:
    if key == "timezone":
        return set(offsets(said).values()) == set(offsets(given).values())
    return said == given


def _with_unit(source: Source, findings: Findings) -> Source:
    """Refuse a unit that does not fit the target. A meter without one is read in kW or kWh."""
    unit, known = source.unit, METER_UNITS if source.power else IRRADIANCE_UNITS
    if unit in METER_UNITS and not source.power:
        raise HeliocastError(
            f"data.unit={unit} is the unit of a meter. Name the meter's column with data.power, "
            "or give a unit of irradiance, such as W/m2."
        )
    if unit in LIGHT_UNITS:
        raise HeliocastError(
            f"The column is in {unit}, which measures only visible light. Choose a column of "
            "irradiance with data.ghi, or give data.unit=W/m2 and your own factor as data.scale."
        )
    if unit and unit not in known:
        raise HeliocastError(
            f"The {'power' if source.power else 'GHI'} is in {unit}. Give data.unit, one of "
            f"{', '.join(known)}, and the factor that converts to it as data.scale."
        )
    if unit is None and source.power:
        unit = "kWh" if source.counter else "kW"
        findings.warn(
            f"The file does not state the meter's unit, so it is read as {unit}. "
            f"Give data.unit, one of {', '.join(known)}."
        )
    if source.counter and not is_energy(unit or ""):
        raise HeliocastError(
            "data.counter=true is for a running sum of energy. Give its unit with data.unit, "
            f"one of {', '.join(filter(is_energy, known))}."
        )
    return replace(source, unit=unit)


__all__ = ["errors_in", "find_named", "read_documents", "read_numbers", "read_times"]


def read_documents(
    path: str, findings: Findings, *, live: bool = False, keys: KeyNames = MEASUREMENT_KEYS
) -> Iterator[Document]:
    """Every table of a file, a folder or a glob, in the order of the files' names.

    A file may be text, JSON, a workbook or Parquet, and may be packed. It gives a document for
    each sheet or part. `live` drops a last line that may be half-written. Files without rows are
    passed over with a warning, and `NoRowsError` is raised if no file has any.
    """
    empty, found = [], False
    for name, content in contents(path, keys):
        documents = []
        with errors_in(name):
            try:
                documents = list(open_documents(content, live, findings, keys))
            except NoRowsError:
                empty.append(name)
        found |= bool(documents)
        yield from (replace(document, name=name) for document in documents)
    if not found:
        raise NoRowsError(f"{listing(empty, 3) or path}: {no_rows_message(keys)}")
    if empty:
        findings.warn(f"Passed over files without rows of data: {listing(empty, 5)}.")


def read_times(
    document: Document,
    cells: dict[int, pd.Series],
    findings: Findings,
    *,
    timezone: str | None = None,
    date_order: str | None = None,
) -> pd.DatetimeIndex:
    """One time for each row, in UTC. It is NaT for a row such as a footer.

    Args:
        cells: From `table.read`: one column of timestamps, or the columns of a date and a time.
        timezone: The zone of timestamps without an offset. The default is the one that the
            column's name, the file's header or its provider states. With none, they are refused.
        date_order: `dmy`, `mdy` or `ymd`, for dates that leave it open.
    """
    zone = timezone or stated_timezone(document, list(cells), None)
    timestamps = read_timestamps(
        document.table,
        cells,
        Habits(zone, fallback_date_order=date_order, keys=document.table.keys),
        findings,
    )
    instants, _ = to_instants(timestamps, ReadSpec(timezone=zone), findings)
    return pd.DatetimeIndex(np.asarray(instants), tz="UTC")


@contextmanager
def errors_in(name: str) -> Iterator[None]:
    """Put a file's name before each refusal, which keeps its class."""
    try:
        yield
    except HeliocastError as error:
        if name:
            error.args = (f"{name}: {error}",)
        raise
