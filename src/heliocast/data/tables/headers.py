"""Headers in mid-file, as joined exports and a logger's new program leave them.

What the lines above a table's names say of its site and its zone.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import pairwise

from heliocast.data.tables.table import (
    Header,
    NoRowsError,
    Row,
    find_header,
    is_data,
    kind,
    notes_on,
)
from heliocast.data.tables.timestamps import find_zone, fixed_zone
from heliocast.data.tables.vocabulary import (
    bare_name,
    is_ghi_name,
    is_power_name,
    is_time_name,
    words,
)

PLACE_WORDS = {
    "latitude": "latitude|lat|latitud|breite",
    "longitude": "longitude|lon|long|lng|longitud|länge",
    "altitude": "altitude|elevation|alt|elev|altitud|höhe",
}
DECIMAL = r"[+-]?\d+(?:[.,]\d+)?"


def stated_place(preamble: list[Row]) -> dict[str, float]:
    """Coordinates in decimal degrees, from `Latitude: 48.1` or from a row of names over values."""
    text = "\n".join(f"{name}: {value}" for name, value in _pairs(preamble))
    text += "\n" + "\n".join("\t".join(row) for row in preamble)
    text = re.sub(r"Elevation from MERRA-2.*=", "Elevation:", text)  # NASA POWER
    place = {}
    for key, names in PLACE_WORDS.items():
        value = rf"({DECIMAL})(?![\d.,]*(?:° ?\d|[:'x]| x))[ °]*([NSEW]\b|south|west)?"
        if match := re.search(rf"(?i)\b(?:{names})\b(?: ?\([^)]*\))?[:=\t ]+{value}", text):
            number = float(match[1].replace(",", "."))
            negative = (match[2] or " ")[0].upper() in "SW"
            place[key] = -abs(number) if negative else number
    return place if {"latitude", "longitude"} <= place.keys() else {}


def stated_zone(preamble: list[Row]) -> str | None:
    lines = [line.partition(":")[::2] for line in map(" ".join, preamble)]
    for name, value in [*_pairs(preamble), *lines, *(row[:2] for row in preamble if len(row) > 1)]:
        per_hour = {"utc offset seconds": 3600, "time zone": 1, "timezone": 1}.get(words(name))
        if per_hour and re.fullmatch(DECIMAL, value.strip()):
            hours = float(value.replace(",", ".")) / per_hour
            return fixed_zone(hours) if abs(hours) <= 14 else None
        if per_hour and (zone := find_zone(value)):
            return zone
    return None


def _pairs(preamble: list[Row]) -> list[tuple[str, str]]:
    """Names over their values, in rows of more than two cells."""
    return [
        pair
        for names, values in pairwise(preamble)
        if sum(map(bool, names)) > 2 and not any(re.fullmatch(DECIMAL, name) for name in names)
        for pair in zip(names, values, strict=False)
    ]


MAX_PREAMBLE_ROWS = 100
ROWS_BELOW_NAMES = 12


@dataclass
class Part:
    """The rows `start` to `stop - 1`, under one header. `repeats` are the rows of its copies."""

    start: int
    stop: int
    repeats: list[int] = field(default_factory=list)


def find_parts(
    header: Header, suspects: Iterable[int], row_at: Callable[[int], Row], count: int
) -> list[Part]:
    """A part for each header that says something new. Rows are counted from 0.

    Args:
        header: The first one.
        suspects: The rows, in order, that could hold names.
        row_at, count: The cells of a row, and the number of rows.
    """
    parts, done = [Part(0, count)], header.body
    for number in suspects:
        if number <= done or not _has_names(row_at(number), header):
            continue
        start, earliest = number, max(done + 1, number - MAX_PREAMBLE_ROWS)
        while start > earliest and not _is_record(row_at(start - 1), header):
            start -= 1
        try:
            new = find_header(
                list(map(row_at, range(start, count)[: number - start + ROWS_BELOW_NAMES]))
            )
        except NoRowsError:
            continue
        if start + new.body <= number or not _has_names(new.names, header):
            continue
        done = start + new.body
        if _says_more(new, header):
            parts[-1].stop, header = start, new
            parts.append(Part(start, count))
        else:
            parts[-1].repeats += range(start, done)
    return parts


def _has_names(row: Row, header: Header) -> bool:
    """Names, as opposed to a logger's message: one is known from above, or they name a series."""
    names = [cell.lstrip("# ") for cell in row if kind(cell) == "text"]
    if len(row) < 2 or is_data(row):
        return False
    if not set(map(bare_name, names)).isdisjoint(map(bare_name, header.names)):
        return True
    times = set(filter(is_time_name, names))
    return bool(times) and any(is_ghi_name(n) or is_power_name(n) for n in set(names) - times)


def _is_record(row: Row, header: Header) -> bool:
    """A row of data, and not a preamble's row of numbers."""

    def is_dated(cells: Row) -> bool:
        return not {"timestamp", "clock"}.isdisjoint(map(kind, cells))

    return is_data(row) and (is_dated(row) or not is_dated(header.sample[0]))


def _says_more(new: Header, old: Header) -> bool:
    """What a repeated header leaves out still holds."""

    def statements(header: Header) -> list[object]:
        notes = [line for name in header.names for line in notes_on(name, header.preamble)]
        units = [row for row in header.units if any(row)]
        return [
            header.names,
            units,
            notes,
            stated_zone(header.preamble),
            stated_place(header.preamble),
        ]

    return any(
        now and now != was for now, was in zip(statements(new), statements(old), strict=True)
    )
