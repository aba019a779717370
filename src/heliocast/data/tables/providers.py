"""The providers whose files are recognised, and the conventions that their files leave unsaid.

`identify` tells from a file's first lines which of the `PROVIDERS` wrote it. To support another,
add an entry there.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from heliocast.data.tables import pvlib_readers, quality_flags
from heliocast.data.tables.pvlib_readers import Parsed
from heliocast.data.tables.quality_flags import Rules

SOLAR_ZONE = "the longitude's standard offset"  # stands for a zone until the longitude is known
# A station's name, then its latitude, longitude and altitude.
STATION = r"\A.*\n *-?\d+\.\d+ +-?\d+\.\d+ +\d+ +"
SIGNATURE_LENGTH = 2**14


@dataclass(frozen=True)
class Provider:
    """A kind of file, and what it leaves unsaid.

    Attributes:
        signature: A pattern that is sought in the file's first lines.
        timezone, unit: Those of its timestamps and its GHI, unless the file states others.
        label: Whether its timestamps mark each interval's start, middle or end.
        reader: The function that reads its format, unless that is a plain table.
        ghi: The names that its GHI column may have.
        typical: Whether it may be a typical year, whose months come from different years.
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
    reader: Callable[[str], Parsed] | None = None
    typical: bool = False
    time: str = ""
    weather: str = ""
    rules: Rules | None = None
    earlier_clock: tuple[str, int] | None = None
    alternatives: bool = False


PLAIN = Provider("table", "")
# The table that `heliocast inspect` writes.
CLEAN = Provider(
    "Heliocast", r"\A\W*start\W+end\W+(ghi|power)\W+flag\b", label="end", unit="W/m2", ghi=("ghi",)
)
EPW = Provider(
    "EPW",
    r"\ALOCATION,.*\nDESIGN",
    label="end",
    unit="W/m2",
    reader=pvlib_readers.epw,
    typical=True,
    weather=r"\w+_sky_cover|visibility|snow_depth|aerosol_\w+",
    rules=quality_flags.epw_quality,
)
DWD = Provider(
    "DWD",
    r"\bMESS.DATUM\b",
    timezone="UTC",
    label="end",
    unit="J/cm2",
    ghi=("GS_10", "FG_LBERG", "FG_STRAHL"),
    time="MESS_DATUM",
    weather=r"(DS|SD|LS|TT|TM5|TD|RF|PP|FF|DD|RWS)_10|(ATMO|FD|SD)_(LBERG|STRAHL)",
)
NASA = Provider("NASA POWER", "NASA/POWER", label="start", weather=r"T2M\w*|QV2M|PRECTOT\w*|PS")
# The first whose signature fits is taken.
PROVIDERS = (
    CLEAN,
    Provider(
        "SURFRAD",
        STATION + "m version",
        timezone="UTC",
        label="end",
        unit="W/m2",
        reader=pvlib_readers.surfrad,
        rules=quality_flags.noaa,
    ),
    Provider(
        "SOLRAD",
        STATION + r"-?\d+ +version",
        timezone="UTC",
        label="end",
        unit="W/m2",
        reader=pvlib_readers.solrad,
        rules=quality_flags.noaa,
    ),
    Provider(
        "BSRN",
        r"\A\*[UC]0001",
        timezone="UTC",
        label="start",
        unit="W/m2",
        reader=pvlib_readers.bsrn,
    ),
    Provider(
        "MIDC",
        r"\A(.*Year\W+DOY|DATE \(MM/DD/YYYY\))\W+[A-Z]ST\b",
        label="end",
        reader=pvlib_readers.midc,
    ),
    Provider(
        "NSRDB",
        r"\bLocation.ID\b.*Time.Zone|Time.Zone.*\bLocation.ID\b",
        label="middle",
        unit="W/m2",
        reader=pvlib_readers.nsrdb,
        typical=True,
    ),
    Provider(
        "TMY3",
        r"Time \(HH:MM\)\W+ETR ",
        label="end",
        unit="W/m2",
        reader=pvlib_readers.tmy3,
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
        "CAMS",
        r"# Title: CAMS",
        timezone="UTC",
        label="end",
        unit="Wh/m2",
        ghi=("GHI", "Clear sky GHI"),
        reader=pvlib_readers.cams,
    ),
    Provider(
        "SRML", r"\A\d{5}\t\d{4}\t\d{4}\t0\s", label="end", unit="W/m2", reader=pvlib_readers.srml
    ),
    Provider(
        "PVGIS",
        r'\ALatitude \(decimal degrees\)|\A\{\s*"inputs"',
        timezone="UTC",
        label="middle",
        unit="W/m2",
        reader=pvlib_readers.pvgis,
        typical=True,
    ),
    replace(DWD, signature=DWD.signature + r".*\bGS.10\b", earlier_clock=("2000-01-01", 1)),
    DWD,
    Provider(
        "KNMI",
        r"STN\W+YYYYMMDD",
        timezone="UTC",
        label="end",
        unit="J/cm2",
        ghi=("Q",),
        weather="DD|DDVEC|FH|FF|FG|FX|T|TG|TD|SQ|SP|DR|RH|P|PG|VV|N|NG|U|UG",
        rules=quality_flags.knmi,
    ),
    Provider("INMET", r"CODIGO \(WMO\)", timezone="UTC", label="end", unit="kJ/m2"),
    Provider(
        "JMA",
        "ダウンロードした時刻",
        timezone="Asia/Tokyo",
        label="end",
        unit="MJ/m2",
        weather=".*(日照時間|風速|風向|気圧|積雪|降雪|視程|露点).*|天気",
        rules=quality_flags.jma,
    ),
    Provider("Campbell TOA5", r"(?m)^\W*TOA5", label="end"),
    Provider("HOBO", r"Plot Title:|LGR S/N", label="end"),
    Provider("Open-Meteo", r"utc_offset_seconds", label="end", alternatives=True),
    replace(NASA, signature=r"NASA/POWER(?s:.*) in LST", timezone=SOLAR_ZONE),
    replace(NASA, signature=r"NASA/POWER(?s:.*) in UTC", timezone="UTC"),
    NASA,
    Provider("SMA", r"Version CSV\d\|Tool", label="end"),
    Provider("SolarEdge", r'"timeUnit"\s*:', label="start"),
    Provider("Home Assistant energy", r"(?m)^\W*entity_id\W+type\W+unit\W+\d", label="start"),
    Provider("Enphase", r"\A\W*Date/Time\W+Energy Produced", label="start"),
)


def identify(head: str) -> Provider:
    """The provider of the file that begins with `head`, or `PLAIN` if it is none that we know."""
    head = head[:SIGNATURE_LENGTH]
    return next(
        (known for known in PROVIDERS if re.search(known.signature, head, re.IGNORECASE)), PLAIN
    )
