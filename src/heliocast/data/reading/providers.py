"""Each provider's conventions, as data, and what any file's header says of its site."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from heliocast.data.reading import networks
from heliocast.data.reading.table import Row
from heliocast.data.reading.vocabulary import words
from heliocast.data.reading.zones import find_zone, fixed_zone

SOLAR_ZONE = "the longitude's standard offset"


@dataclass(frozen=True)
class Provider:
    """`signature` is sought in the file's first lines. `ghi` lists the names that it may use.

    A `typical` file may splice its months from different years.
    """

    name: str
    signature: str
    timezone: str | None = None
    label: str | None = None
    unit: str | None = None
    ghi: tuple[str, ...] = ()
    reader: Callable[[str], networks.Parsed] | None = None
    typical: bool = False


PLAIN = Provider("table", "")
CLEAN = Provider("Heliocast", r"\A\W*start\W+end\W+ghi\W+flag\b", None, "end", "W/m2", ("ghi",))
STATION = r"\A.*\n *-?\d+\.\d+ +-?\d+\.\d+ +\d+ +"
PROVIDERS = (
    CLEAN,
    Provider("SURFRAD", STATION + "m version", "UTC", "end", "W/m2", reader=networks.surfrad),
    Provider("SOLRAD", STATION + r"-?\d+ +version", "UTC", "end", "W/m2", reader=networks.solrad),
    Provider("BSRN", r"\A\*[UC]0001", "UTC", "start", "W/m2", reader=networks.bsrn),
    Provider(
        "MIDC",
        r"\A(.*Year\W+DOY|DATE \(MM/DD/YYYY\))\W+[A-Z]ST\b",
        label="end",
        reader=networks.midc,
    ),
    Provider(
        "NSRDB",
        r"\bLocation.ID\b.*Time.Zone|Time.Zone.*\bLocation.ID\b",
        None,
        "middle",
        "W/m2",
        (),
        networks.nsrdb,
        True,
    ),
    Provider(
        "TMY3", r"Time \(HH:MM\)\W+ETR ", None, "end", "W/m2", reader=networks.tmy3, typical=True
    ),
    Provider("EPW", r"\ALOCATION,.*\nDESIGN", None, "end", "W/m2", (), networks.epw, True),
    Provider(
        "CAMS", r"# Title: CAMS", "UTC", "end", "Wh/m2", ("GHI", "Clear sky GHI"), networks.cams
    ),
    Provider("SRML", r"\A\d{5}\t\d{4}\t\d{4}\t0\s", None, "end", "W/m2", reader=networks.srml),
    Provider(
        "PVGIS",
        r'\ALatitude \(decimal degrees\)|\A\{\s*"inputs"',
        "UTC",
        "middle",
        "W/m2",
        reader=networks.pvgis,
        typical=True,
    ),
    Provider(
        "DWD",
        r"\bMESS.DATUM\b",
        "UTC",
        "end",
        "J/cm2",
        ghi=("GS_10", "FG_LBERG", "FG_STRAHL"),
    ),
    Provider("KNMI", r"STN\W+YYYYMMDD", "UTC", "end", "J/cm2", ("Q",)),
    Provider("INMET", r"CODIGO \(WMO\)", "UTC", "end", "kJ/m2"),
    Provider("JMA", "ダウンロードした時刻", "Asia/Tokyo", "end", "MJ/m2"),
    Provider("Campbell TOA5", r"(?m)^\W*TOA5", label="end"),
    Provider("HOBO", r"Plot Title:|LGR S/N", label="end"),
    Provider("Open-Meteo", r"utc_offset_seconds", label="end"),
    Provider("NASA POWER", r"NASA/POWER(?s:.*) in LST", SOLAR_ZONE, "start"),
    Provider("NASA POWER", r"NASA/POWER(?s:.*) in UTC", "UTC", "start"),
    Provider("NASA POWER", r"NASA/POWER", label="start"),
)
SIGNATURE_LENGTH = 2**14
PLACE_WORDS = {
    "latitude": "latitude|lat|latitud|breite",
    "longitude": "longitude|lon|long|lng|longitud|länge",
    "altitude": "altitude|elevation|alt|elev|altitud|höhe",
}
DECIMAL = r"[+-]?\d+(?:[.,]\d+)?"


def identify(head: str) -> Provider:
    head = head[:SIGNATURE_LENGTH]
    return next(
        (known for known in PROVIDERS if re.search(known.signature, head, re.IGNORECASE)), PLAIN
    )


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
