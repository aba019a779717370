"""All of a site's files, or a frame in their place, as one list of timestamped samples.

Each file, each sheet, and each part of a file below a header of its own is read by that header,
and the results are joined.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from heliocast.core.clock import DAY
from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, listing
from heliocast.data.measurements.samples import Samples, read_samples, time_columns, value_column
from heliocast.data.read_spec import ReadSpec
from heliocast.data.site_data import Window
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

Part = TypeVar("Part")

SAME_PLACE = 0.1  # degrees of latitude or longitude
CLEAR_SKY_AHEAD = 32 * DAY  # how far a clear-sky column is read beyond the measurements
WINDOW_MARGIN = 2 * DAY  # this much more is read around a window, for any time zone, label and step
SPARE_ROWS = 10  # so that a few stray timestamps cannot pass for the latest data


class NoTimesError(HeliocastError):
    """A table of something else, such as notes on the site. In a folder it is passed over."""


def read_files(path: str, spec: ReadSpec, live: bool, findings: Findings) -> Samples:
    """The samples of a file, a folder or a glob. `live` drops a line that may be half-written."""
    passed_over: dict[str, HeliocastError] = {}
    rows = 0
    harmless: tuple[type[HeliocastError], ...] = (NoRowsError, NoTimesError)
    if spec.is_part_of_sum:  # another meter may have a file of its own
        harmless += (NoColumnError,)

    def read(name: str, content: bytes, spec: ReadSpec) -> Samples | None:
        nonlocal rows
        try:
            with errors_in(name):
                samples = _read_file(content, spec, live, findings)
        except harmless as error:
            passed_over[name] = error
            return None
        rows += len(samples.values)
        require_within(rows, MAX_ROWS, "rows")
        return samples

    files = _read_each(contents(path), read, spec)
    if not files:
        # An empty file is the least helpful cause to report, so any other comes first.
        errors = sorted(passed_over.values(), key=lambda error: str(error).endswith(NO_ROWS))
        raise errors[0] if errors else NoRowsError(f"{path}: {NO_ROWS}")
    if passed_over and spec.is_part_of_sum:
        findings.note(f"Some files lack a meter of the sum: {listing(passed_over, 5)}.")
    elif passed_over:
        findings.warn(f"Passed over files without rows of data: {listing(passed_over, 5)}.")
    if len(files) > 1:
        findings.note(f"Joined {len(files):,} files.")
    return _join(files)


def read_frame(frame: pd.DataFrame, spec: ReadSpec, window: Window, findings: Findings) -> Samples:
    """The samples of a frame, without the rows that surely lie outside the window."""
    document = table_document(frame_table(_rows_near(window, frame, spec)))
    return read_samples(document, _located(spec, document, findings), findings)


def _read_each(
    parts: Iterable[tuple[str, Part]],
    read: Callable[[str, Part, ReadSpec], Samples | None],
    spec: ReadSpec,
) -> dict[str, Samples]:
    """The samples of each named part that has some.

    Where dates such as 01/02/2024 leave their order open in one part, the other parts decide.
    """
    found = {}
    undecided = []
    for name, part in parts:
        try:
            found[name] = read(name, part, spec)
        except AmbiguousDatesError:
            undecided.append((name, part))
    orders = {samples.spec.date_order for samples in found.values() if samples} - {None}
    if len(orders) == 1:
        spec = replace(spec, date_order=orders.pop())
    found |= {name: read(name, part, spec) for name, part in undecided}
    return {name: samples for name, samples in found.items() if samples}


def _read_file(content: bytes, spec: ReadSpec, live: bool, findings: Findings) -> Samples:
    """One file's sheets and parts, joined."""
    documents = list(open_documents(content, live, findings))
    is_several = len(documents) > 1
    left_to_header = _left_to_each_header(documents, spec) if is_several else {}
    refusals: dict[str, HeliocastError] = {}
    chosen: list[Table] = []

    def read(name: str, document: Document, spec: ReadSpec) -> Samples | None:
        table = document.table
        has_same_columns = table.part and all(table.names == each.names for each in chosen)
        if chosen and document.provider.alternatives and not has_same_columns:
            return None  # this provider's tables hold the same data in other forms
        try:
            with errors_in(table.part if is_several else ""):
                spec = spec.without(*left_to_header.get(table.part, ()))
                samples = read_samples(document, _located(spec, document, findings), findings)
        except (NoColumnError, NoRowsError) as error:
            refusals[name] = error if has_times(table) else NoTimesError(str(error))
            return None
        chosen.append(table)
        return samples

    named = ((each.table.part or f"table {n}", each) for n, each in enumerate(documents, 1))
    parts = _read_each(named, read, spec)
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


def _left_to_each_header(documents: list[Document], spec: ReadSpec) -> dict[str, list[str]]:
    """For each part of a file, the `data.*` settings to ignore in favour of that part's header.

    A setting such as `data.unit` cannot hold for a whole file whose headers state different units.
    """
    by_part = {}
    for document in documents:
        with suppress(HeliocastError):
            time = time_columns(document, spec)
            value = value_column(document, spec, time)
            by_part[document.table.part] = statements_of(document, spec, time, value)
    first = next(iter(by_part.values()), {})
    varying = {
        name
        for stated in by_part.values()
        for name in spec.typed.intersection(stated)
        if stated[name] != first[name]
    }
    return {part: [name for name in varying if stated[name]] for part, stated in by_part.items()}


def _located(spec: ReadSpec, document: Document, findings: Findings) -> ReadSpec:
    """With the coordinates and the altitude of the file's header, where none are given."""
    place = document.place
    given = {name: getattr(spec, name) for name in place if getattr(spec, name) is not None}
    if any(abs(given[name] - place[name]) > SAME_PLACE for name in given.keys() - {"altitude"}):
        findings.warn(
            f"The file's header puts the site at {place['latitude']:g}, {place['longitude']:g}, "
            "but data.latitude and data.longitude are used as given."
        )
    from_header: dict[str, Any] = {name: place[name] for name in place.keys() - given.keys()}
    checked = make_source(from_header)  # which refuses a place that is not on Earth
    return replace(spec, **{name: getattr(checked, name) for name in from_header})


def _join(parts: dict[str, Samples]) -> Samples:
    """The parts as one, in the units and the layout of the latest: live files will be like it."""
    in_order = sorted(parts.items(), key=lambda item: item[1].values["timestamp"].min())
    latest_name, latest = in_order[-1]
    if len(parts) == 1:
        return latest
    frames = []
    for name, part in in_order:
        if key := _differing_key(part, latest):
            raise HeliocastError(
                f"{name} and {latest_name} differ in their {key}, so they are not one series. "
                "Narrow data.path with a glob, or give the key that holds for both."
            )
        converted = {
            column: part.values[column] * (to_watts(unit, 1) / to_watts(latest.units[column], 1))
            for column, unit in part.units.items()
        }
        frames.append(part.values.assign(**converted))
    return replace(latest, values=pd.concat(frames, ignore_index=True))


def _differing_key(one: Samples, other: Samples) -> str | None:
    """A key in which two parts differ so much that they cannot be joined."""

    def energies(part: Samples) -> dict[str, bool]:
        return {column: is_energy(unit) for column, unit in part.units.items()}

    for name in ("latitude", "longitude"):
        here = getattr(one.spec, name)
        there = getattr(other.spec, name)
        if None not in (here, there) and abs(here - there) > SAME_PLACE:
            return f"data.{name}"
    if (one.spec.label or "end") != (other.spec.label or "end"):
        return "data.label"
    if energies(one) != energies(other):
        return "data.unit"
    return None


def _rows_near(window: Window, frame: pd.DataFrame, spec: ReadSpec) -> pd.DataFrame:
    """A sorted frame without the rows that are surely too old or too new. Any other is kept whole.

    This spares a live forecast the work of reading years of rows.
    """
    times = _sorted_times(frame, spec)
    column = spec.power or spec.ghi
    if column not in frame:
        column = "power" if spec.power else "ghi"
    values = frame.get(column)
    if window.keep is None or spec.where or times is None:
        return frame
    if not isinstance(values, pd.Series) or not pd.api.types.is_numeric_dtype(values):
        return frame

    known_rows = stop = len(frame)
    if window.until is not None:
        bounds = pd.DatetimeIndex([window.until - WINDOW_MARGIN, window.until + CLEAR_SKY_AHEAD])
        known_rows, stop = times.searchsorted(bounds.floor("s").tz_convert(times.tz)).tolist()
    # Go back over any empty rows, in doubling strides, to the latest measurements.
    back = 4 * SPARE_ROWS
    while back < known_rows:
        if _count_values(values.iloc[known_rows - back : known_rows]) >= SPARE_ROWS:
            oldest = times[known_rows - back] - window.keep - WINDOW_MARGIN
            return frame.iloc[times.searchsorted(oldest.as_unit(times.unit)) : stop]
        back *= 2
    return frame


def _sorted_times(frame: pd.DataFrame, spec: ReadSpec) -> pd.DatetimeIndex | None:
    """The frame's times, if they are plain to see and in order."""
    times = frame.index
    names = [name for name in (*(spec.time or ())[:1], "end", "time") if name in frame]
    if not isinstance(times, pd.DatetimeIndex) and names and frame.columns.is_unique:
        times = pd.Index(frame[names[0]])
    if isinstance(times, pd.DatetimeIndex) and times.is_monotonic_increasing:
        return times
    return None


def _count_values(cells: pd.Series) -> int:
    return int(np.isfinite(without_missing_codes(cells.to_numpy(float, na_value=np.nan))).sum())
