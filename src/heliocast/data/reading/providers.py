"""Each provider's conventions, as data."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from heliocast.data.reading import networks, quality

SOLAR_ZONE = "the longitude's standard offset"


@dataclass(frozen=True)
class Provider:
    """A kind of file, and what it leaves unsaid.

    Attributes:
        signature: A pattern that is sought in the file's first lines.
        ghi: The names that its GHI column may have.
        typical: Whether it may splice its months from different years.
        time: The time column, where it has several.
        weather: A pattern for the whole names of its weather columns.
        rules: Its quality flags and missing-value codes.
        earlier_clock: A date, and the hours that its clock was ahead of `timezone` before that.
        alternatives: Whether a file's tables cover the same time at different steps.
    """

    name: str
    signature: str
    timezone: str | None = None
    label: str | None = None
    unit: str | None = None
    ghi: tuple[str, ...] = ()
    reader: Callable[[str], networks.Parsed] | None = None
    typical: bool = False
    time: str = ""
    weather: str = ""
    rules: quality.Rules | None = None
    earlier_clock: tuple[str, int] | None = None
    alternatives: bool = False


PLAIN = Provider("table", "")
CLEAN = Provider(
    "Heliocast", r"\A\W*start\W+end\W+(ghi|power)\W+flag\b", None, "end", "W/m2", ("ghi",)
)
STATION = r"\A.*\n *-?\d+\.\d+ +-?\d+\.\d+ +\d+ +"
EPW = Provider(
    "EPW",
    r"\ALOCATION,.*\nDESIGN",
    None,
    "end",
    "W/m2",
    reader=networks.epw,
    typical=True,
    weather=r"\w+_sky_cover|visibility|snow_depth|aerosol_\w+",
    rules=quality.epw,
)
DWD = Provider(
    "DWD",
    r"\bMESS.DATUM\b",
    "UTC",
    "end",
    "J/cm2",
    ("GS_10", "FG_LBERG", "FG_STRAHL"),
    time="MESS_DATUM",
    weather=r"(DS|SD|LS|TT|TM5|TD|RF|PP|FF|DD|RWS)_10|(ATMO|FD|SD)_(LBERG|STRAHL)",
)
NASA = Provider("NASA POWER", "NASA/POWER", label="start", weather=r"T2M\w*|QV2M|PRECTOT\w*|PS")
PROVIDERS = (
    CLEAN,
    Provider(
        "SURFRAD",
        STATION + "m version",
        "UTC",
        "end",
        "W/m2",
        reader=networks.surfrad,
        rules=quality.noaa,
    ),
    Provider(
        "SOLRAD",
        STATION + r"-?\d+ +version",
        "UTC",
        "end",
        "W/m2",
        reader=networks.solrad,
        rules=quality.noaa,
    ),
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
        "TMY3",
        r"Time \(HH:MM\)\W+ETR ",
        None,
        "end",
        "W/m2",
        reader=networks.tmy3,
        typical=True,
        weather=r"(TotCld|OpqCld|RHum|Wdir|Wspd|Hvis|Pwat|AOD|Lprecip depth) \(.*",
    ),
    replace(
        EPW,
        name="PVGIS EPW",
        signature=EPW.signature + r"(?s:.*)\nCOMMENTS 2,Irradiance Time Offset",
        label="middle",
    ),
    EPW,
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
    replace(DWD, signature=DWD.signature + r".*\bGS.10\b", earlier_clock=("2000-01-01", 1)),
    DWD,
    Provider(
        "KNMI",
        r"STN\W+YYYYMMDD",
        "UTC",
        "end",
        "J/cm2",
        ("Q",),
        weather="DD|DDVEC|FH|FF|FG|FX|T|TG|TD|SQ|SP|DR|RH|P|PG|VV|N|NG|U|UG",
        rules=quality.knmi,
    ),
    Provider("INMET", r"CODIGO \(WMO\)", "UTC", "end", "kJ/m2"),
    Provider(
        "JMA",
        "ダウンロードした時刻",
        "Asia/Tokyo",
        "end",
        "MJ/m2",
        weather=".*(日照時間|風速|風向|気圧|積雪|降雪|視程|露点).*|天気",
        rules=quality.jma,
    ),
    Provider("Campbell TOA5", r"(?m)^\W*TOA5", label="end"),
    Provider("HOBO", r"Plot Title:|LGR S/N", label="end"),
    Provider("Open-Meteo", r"utc_offset_seconds", label="end", alternatives=True),
    replace(NASA, signature=r"NASA/POWER(?s:.*) in LST", timezone=SOLAR_ZONE),
    replace(NASA, signature=r"NASA/POWER(?s:.*) in UTC", timezone="UTC"),
    NASA,
    Provider("SMA", r"Version CSV\d\|Tool", label="end"),
    Provider("SolarEdge", r'"timeUnit"\s*:', label="start"),
    Provider("Enphase", r"\A\W*Date/Time\W+Energy Produced", label="start"),
)
SIGNATURE_LENGTH = 2**14


def identify(head: str) -> Provider:
    head = head[:SIGNATURE_LENGTH]
    return next(
        (known for known in PROVIDERS if re.search(known.signature, head, re.IGNORECASE)), PLAIN
    )
