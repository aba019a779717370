"""What the preamble, the lines above a table's column names, says of the site and its time zone."""

import re
from itertools import pairwise

from heliocast.data.tables.table import (
    Row,
)
from heliocast.data.tables.timestamps import MAX_UTC_OFFSET, find_zone, fixed_zone
from heliocast.data.tables.vocabulary import (
    words,
)

PLACE_WORDS = {
    "latitude": "latitude|lat|latitud|breite",
    "longitude": "longitude|lon|long|lng|longitud|länge",
    "altitude": "altitude|elevation|alt|elev|altitud|höhe",
}
DECIMAL = r"[+-]?\d+(?:[.,]\d+)?"
# Degrees and perhaps a compass point, but not the start of 48°06' or of a grid's 0.5 x 0.625.
COORDINATE = rf"({DECIMAL})(?![\d.,]*(?:° ?\d|[:'x]| x))[ °]*([NSEW]\b|south|west)?"
# The names under which a zone is stated, and how many of their units make an hour.
ZONE_FIELDS = {"utc offset seconds": 3600, "time zone": 1, "timezone": 1}


def stated_place(preamble: list[Row]) -> dict[str, float]:
    """The `latitude` and `longitude` in degrees, and perhaps the `altitude`; or nothing.

    They are read from lines such as `Latitude: 48.1`, or from a row of names over their values.
    """
    text = "\n".join(f"{name}: {value}" for name, value in _pairs(preamble))
    text += "\n" + "\n".join("\t".join(row) for row in preamble)
    text = re.sub(r"Elevation from MERRA-2.*=", "Elevation:", text)  # NASA POWER
    place = {}
    for key, names in PLACE_WORDS.items():
        if match := re.search(rf"(?i)\b(?:{names})\b(?: ?\([^)]*\))?[:=\t ]+{COORDINATE}", text):
            place[key] = float(match[1].replace(",", "."))
            if (match[2] or "").upper().startswith(("S", "W")):
                place[key] = -abs(place[key])
    return place if {"latitude", "longitude"} <= place.keys() else {}


def stated_zone(preamble: list[Row]) -> str | None:
    """The time zone, from a field such as `Time zone: -7` or `timezone,Europe/Berlin`."""
    split_at_colon = [line.partition(":")[::2] for line in map(" ".join, preamble)]
    side_by_side = [row[:2] for row in preamble if len(row) > 1]
    for name, value in [*_pairs(preamble), *split_at_colon, *side_by_side]:
        per_hour = ZONE_FIELDS.get(words(name))
        if per_hour is None:
            continue
        if re.fullmatch(DECIMAL, value.strip()):
            hours = float(value.replace(",", ".")) / per_hour
            return fixed_zone(hours) if abs(hours) <= MAX_UTC_OFFSET else None
        if zone := find_zone(value):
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
