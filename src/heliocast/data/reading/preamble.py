"""What the lines above a table's names say of its site and its zone."""

import re
from itertools import pairwise

from heliocast.data.reading.table import Row
from heliocast.data.reading.vocabulary import words
from heliocast.data.reading.zones import find_zone, fixed_zone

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
