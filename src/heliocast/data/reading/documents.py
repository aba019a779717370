"""From a file's bytes to its tables, each with its provider."""

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import pandas as pd
import pyarrow as pa

from heliocast.core.clock import HOUR
from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, quote
from heliocast.data.reading.content import to_utf8
from heliocast.data.reading.delimited import text_tables
from heliocast.data.reading.limits import MAX_BYTES, MAX_ROWS, require_within
from heliocast.data.reading.preamble import PLACE_WORDS, stated_place, stated_zone
from heliocast.data.reading.providers import PLAIN, SIGNATURE_LENGTH, Provider, identify
from heliocast.data.reading.quality import screened
from heliocast.data.reading.records import json_tables
from heliocast.data.reading.table import HEAD_ROWS, NoRowsError, Table, frame_table
from heliocast.data.reading.workbook import WORKBOOK_STARTS, sheet_tables
from heliocast.data.reading.zones import fixed_zone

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


def open_documents(content: bytes, live: bool, findings: Findings) -> Iterator[Document]:
    """A document for each sheet of a workbook, each table of JSON, and each differing header."""
    for document in _documents(content, live, findings):
        rules = document.provider.rules
        yield (
            replace(document, table=screened(document.table, rules, findings))
            if rules
            else document
        )


def _documents(content: bytes, live: bool, findings: Findings) -> Iterator[Document]:
    if content.startswith(b"PAR1"):
        yield table_document(frame_table(_read_parquet(content)))
    elif content.startswith(WORKBOOK_STARTS):
        for parts in sheet_tables(content):
            yield from _continued(parts, None)
    else:
        text = to_utf8(content)
        provider = identify(text[:SIGNATURE_LENGTH].decode(errors="replace"))
        if provider.reader is not None:
            yield from _provider_documents(text, provider, live, findings)
        elif JSON_START.match(text):
            provider = replace(provider, alternatives=True)
            yield from (table_document(table, provider) for table in json_tables(text, findings))
        else:
            yield from _continued(text_tables(text, live, findings), provider)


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


def _read_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        size = file.metadata
        require_within(size.num_rows, MAX_ROWS, "rows")
        require_within(8 * size.num_rows * size.num_columns, MAX_BYTES, "bytes when unpacked")
        return file.read().to_pandas()
    except HeliocastError:
        raise
    except (pa.ArrowException, OSError, *READER_ERRORS) as error:
        raise HeliocastError(f"The Parquet file is damaged: {quote(error)}.") from error


def _provider_documents(
    text: bytes, provider: Provider, live: bool, findings: Findings
) -> Iterable[Document]:
    assert provider.reader is not None
    require_within(text.count(b"\n"), MAX_ROWS, "rows")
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
        return _continued(text_tables(text, live, findings), provider)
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
