"""All of a source's files, or a frame, as one list of stamped samples."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from heliocast.core.clock import DAY
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import Findings, listing
from heliocast.data.layout import Layout
from heliocast.data.reading.columns import NoColumnError
from heliocast.data.reading.content import contents
from heliocast.data.reading.dates import AmbiguousDatesError
from heliocast.data.reading.documents import Document, open_documents, table_document
from heliocast.data.reading.extract import Extract, extract
from heliocast.data.reading.limits import MAX_ROWS, require_within
from heliocast.data.reading.numbers import without_missing_codes
from heliocast.data.reading.sources import make_source
from heliocast.data.reading.table import NoRowsError, frame_table
from heliocast.data.reading.units import JOULES, WATTS

SAME_PLACE = 0.1  # degrees
CLEAR_SKY_AHEAD = 32 * DAY
SPARE_ROWS = 10  # so that a few stray stamps cannot pass for the latest data


def read_frame(
    source: Source, trained: Layout | None, frame: pd.DataFrame, findings: Findings
) -> Extract:
    return _read(table_document(frame_table(frame)), source, trained, findings)


def read_files(source: Source, trained: Layout | None, live: bool, findings: Findings) -> Extract:
    if source.path is None:
        raise HeliocastError("Coordinates are given but no file. Name one with data.path.")
    extracts, undecided, passed_over, rows = {}, {}, {}, 0
    for name, content in contents(source.path):
        try:
            extracts[name] = _read_file(content, source, trained, live, findings)
            rows += len(extracts[name].values)
            require_within(rows, MAX_ROWS, "rows")
        except AmbiguousDatesError:
            undecided[name] = content
        except NoRowsError as error:
            passed_over[name] = error
        except HeliocastError as error:
            raise HeliocastError(f"{name}: {error}") from error
    orders = {part.source.date_order for part in extracts.values()} - {None}
    decided = replace(source, date_order=orders.pop()) if len(orders) == 1 else source
    for name, content in undecided.items():
        try:
            extracts[name] = _read_file(content, decided, trained, live, findings)
        except HeliocastError as error:
            raise HeliocastError(f"{name}: {error}") from error
    if not extracts:
        raise NoRowsError(f"{listing(passed_over, 3) or source.path}: ")
    if passed_over:
        findings.warn(f"Passed over files without rows of data: {listing(passed_over, 5)}.")
    if len(extracts) > 1:
        findings.note(f"Joined {len(extracts):,} files.")
    return _join(dict(sorted(extracts.items(), key=lambda item: item[1].values["stamp"].min())))


def _read_file(
    content: bytes, source: Source, trained: Layout | None, live: bool, findings: Findings
) -> Extract:
    """A workbook's sheets are joined, but for those without the columns."""
    sheets, refusals = {}, []
    for number, document in enumerate(open_documents(content, live, findings), 1):
        try:
            sheets[f"sheet {number}"] = _read(document, source, trained, findings)
        except (NoColumnError, NoRowsError) as error:
            refusals.append(error)
    pa.default_memory_pool().release_unused()  # Arrow would keep the memory of the cells' text
    if not sheets:
        raise refusals[0] if refusals else NoRowsError()
    if len(sheets) > 1:
        findings.note(f"Joined {len(sheets)} sheets.")
    return _join(sheets)


def _read(
    document: Document, source: Source, trained: Layout | None, findings: Findings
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
        factors = WATTS | JOULES
        ratios = {key: factors[unit] / factors[last.units[key]] for key, unit in part.units.items()}
        frames.append(part.values.assign(**{k: part.values[k] * r for k, r in ratios.items()}))
    return replace(last, values=pd.concat(frames, ignore_index=True))


def _difference(one: Extract, other: Extract) -> str | None:
    def kinds(part: Extract) -> dict[str, bool]:
        return {key: unit in JOULES for key, unit in part.units.items()}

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
    ghi = frame.get(source.ghi if source.ghi in frame else "ghi")
    if not isinstance(times, pd.DatetimeIndex) or not isinstance(ghi, pd.Series):
        return frame
    if not times.is_monotonic_increasing or not pd.api.types.is_numeric_dtype(ghi):
        return frame
    margin = 2 * DAY  # for any zone and label
    stop = last = len(frame)
    if until is not None:
        bounds = pd.DatetimeIndex([until - margin, until + CLEAR_SKY_AHEAD]).floor("s")
        stop, last = times.searchsorted(bounds.tz_convert(times.tz)).tolist()
    reach = 4 * SPARE_ROWS
    while reach < stop and _count_values(ghi.iloc[stop - reach : stop]) < SPARE_ROWS:
        reach *= 2
    if reach >= stop:
        return frame
    first = times.searchsorted((times[stop - reach] - keep - margin).as_unit(times.unit))
    return frame.iloc[first:last]


def _count_values(cells: pd.Series) -> int:
    return int(np.isfinite(without_missing_codes(cells.to_numpy(float, na_value=np.nan))).sum())
