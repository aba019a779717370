"""From a file's bytes to its tables, each with its provider."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd
import pyarrow as pa

from heliocast.core.clock import HOUR
from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, quote
from heliocast.data.reading.content import to_utf8
from heliocast.data.reading.delimited import text_table
from heliocast.data.reading.limits import MAX_BYTES, MAX_ROWS, require_within
from heliocast.data.reading.providers import (
    PLACE_WORDS,
    SIGNATURE_LENGTH,
    Provider,
    identify,
    stated_place,
    stated_zone,
)
from heliocast.data.reading.records import json_tables
from heliocast.data.reading.table import NoRowsError, Table, frame_table
from heliocast.data.reading.workbook import WORKBOOK_STARTS, sheet_tables
from heliocast.data.reading.zones import fixed_zone

# What pvlib's readers raise on a file that is not quite as its provider writes it.
READER_ERRORS = (ValueError, LookupError, TypeError, AttributeError, NameError, StopIteration)
JSON_START = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[\]{"])')


@dataclass(frozen=True)
class Document:
    """A table, and what its header says of the site and the stamps' zone."""

    table: Table
    provider: Provider
    place: dict[str, float] = field(default_factory=dict)
    timezone: str | None = None
    name: str = ""


def open_documents(content: bytes, live: bool, findings: Findings) -> Iterator[Document]:
    """One document, or one for each sheet of a workbook."""
    if content.startswith(b"PAR1"):
        yield table_document(frame_table(_read_parquet(content)))
    elif content.startswith(WORKBOOK_STARTS):
        yield from map(table_document, sheet_tables(content))
    else:
        text = to_utf8(content)
        provider = identify(text[:SIGNATURE_LENGTH].decode(errors="replace"))
        if provider.reader is None and JSON_START.match(text):
            yield from (table_document(table, provider) for table in json_tables(text, findings))
        else:
            yield _text_document(text, provider, live, findings)


def table_document(table: Table, provider: Provider | None = None) -> Document:
    provider = provider or identify("\n".join(map(",".join, [*table.preamble, table.names])))
    return Document(table, provider, stated_place(table.preamble), stated_zone(table.preamble))


def _read_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        size = file.metadata
        require_within(size.num_rows, MAX_ROWS, "rows")
        require_within(8 * size.num_rows * size.num_columns, MAX_BYTES, "bytes when unpacked")
        return file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise HeliocastError(f"The Parquet file is damaged: {quote(error)}.") from error


def _text_document(text: bytes, provider: Provider, live: bool, findings: Findings) -> Document:
    if provider.reader is None:
        return table_document(text_table(text, live, findings), provider)
    require_within(text.count(b"\n"), MAX_ROWS, "rows")
    endings = [text]
    if not text.endswith((b"\n", b"}")):
        # Last in line is the reading that drops a half-written line; for a live file, the only one.
        endings = [*([] if live else endings), text[: text.rfind(b"\n") + 1]]
    for attempt in endings:
        try:
            frame, header = provider.reader(attempt.decode())
        except HeliocastError:
            raise
        except READER_ERRORS:
            continue
        findings.count("half-written last lines dropped", attempt is not text)
        return _network_document(frame, header, provider)
    if provider.name in ("MIDC", "NSRDB", "TMY3"):  # plain tables, perhaps saved by a spreadsheet
        return table_document(text_table(text, live, findings), provider)
    raise HeliocastError(
        f"This looks like a {provider.name} file, but it is damaged or was edited. "
        "Point data.path at the file as it was downloaded."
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
