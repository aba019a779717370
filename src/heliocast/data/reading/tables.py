"""The one table reader: from a path to tables, and from their cells to times and numbers.

for document in read_documents(path, findings):
    with errors_in(document.name):
        table = document.table
        time, ghi = find_named(table, "time", "data.time"), find_named(table, "ghi", "data.ghi")
        cells = table.read([time, ghi])
        times = read_times(document, {time: cells[time]}, findings)
        values = read_numbers(cells[ghi], "ghi", findings)
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import Findings, listing
from heliocast.data.reading.columns import find_named
from heliocast.data.reading.content import contents
from heliocast.data.reading.documents import Document, open_documents
from heliocast.data.reading.instants import read_timestamps, to_instants
from heliocast.data.reading.statements import stated_timezone
from heliocast.data.reading.table import NO_ROWS, NoRowsError
from heliocast.data.reading.timestamps import Habits
from heliocast.data.reading.values import read_numbers

__all__ = ["errors_in", "find_named", "read_documents", "read_numbers", "read_times"]


def read_documents(path: str, findings: Findings, *, live: bool = False) -> Iterator[Document]:
    """Every table of a file, a folder or a glob, in the order of the files' names.

    A file may be text, JSON, a workbook or Parquet, and may be packed. It gives a document for
    each sheet or part. `live` drops a last line that may be half-written. Files without rows are
    passed over with a warning, and `NoRowsError` is raised if no file has any.
    """
    empty, found = [], False
    for name, content in contents(path):
        documents = []
        with errors_in(name):
            try:
                documents = list(open_documents(content, live, findings))
            except NoRowsError:
                empty.append(name)
        found |= bool(documents)
        yield from (replace(document, name=name) for document in documents)
    if not found:
        raise NoRowsError(f"{listing(empty, 3) or path}: {NO_ROWS}")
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
    timestamps = read_timestamps(document.table, cells, Habits(zone, date_order), findings)
    instants, _ = to_instants(timestamps, Source(timezone=zone), findings)
    return pd.DatetimeIndex(np.asarray(instants), tz="UTC")


@contextmanager
def errors_in(name: str, keys: Mapping[str, str] | None = None) -> Iterator[None]:
    """Put a file's name before each refusal, which keeps its class.

    The reader's messages name the keys of measurements. `keys` gives the caller's in their place,
    as `{"data.path": "data.nwp"}`.
    """
    try:
        yield
    except HeliocastError as error:
        message = re.sub(r"data\.\w+", lambda key: (keys or {}).get(key[0], key[0]), str(error))
        error.args = (f"{name}: {message}" if name else message,)
        raise
