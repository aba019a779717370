"""Each provider's conventions, as data.

Providers' quality flags and missing-value codes, column by column.

pvlib's readers, with timestamps put back as each file has them and coordinates put right.
"""

import io
import json
import re
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pvlib import iotools

from heliocast.core.clock import HOUR
from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings
from heliocast.data.tables.numbers import parse_numbers
from heliocast.data.tables.table import Table
from heliocast.data.tables.vocabulary import is_time_name

# A frame with a zoned index, and the header's `latitude`, `longitude` and `altitude`.
Parsed = tuple[pd.DataFrame, dict[str, Any]]


def surfrad(text: str) -> Parsed:
    frame, header = _through_file(partial(iotools.read_surfrad, map_variables=False), text, "a.dat")
    frame = frame.rename(columns=iotools.surfrad.VARIABLE_MAP)
    # Every station is in the United States, and older files drop the sign.
    place = {"longitude": -abs(header["longitude"]), "altitude": header["elevation"]}
    return frame, header | place


def solrad(text: str) -> Parsed:
    # pvlib knows Madison's wider rows by the file's name.
    name = "msn.dat" if text.lstrip().startswith("Madison") else "solrad.dat"
    return _through_file(iotools.read_solrad, text, name)


def bsrn(text: str) -> Parsed:
    return iotools.read_bsrn(io.StringIO(text))


def midc(text: str) -> Parsed:
    return iotools.read_midc(io.StringIO(text), raw_data=not text.startswith("DATE")), {}


def nsrdb(text: str) -> Parsed:
    return iotools.read_nsrdb_psm4(io.StringIO(text), map_variables=False)


def tmy3(text: str) -> Parsed:
    frame, header = iotools.read_tmy3(io.StringIO(text), map_variables=False)
    # pvlib moves 29 February to 1 March, which suits only a typical year.
    days = pd.to_datetime(frame["Date (MM/DD/YYYY)"], format="%m/%d/%Y")
    ends = pd.DatetimeIndex(days + pd.to_timedelta(frame["Time (HH:MM)"] + ":00"))
    return frame.set_axis(ends.tz_localize(pd.DatetimeIndex(frame.index).tz)), header


def epw(text: str) -> Parsed:
    frame, header = iotools.read_epw(io.StringIO(text))
    ends = pd.DatetimeIndex(frame.index) + HOUR
    if match := re.search(r"\nCOMMENTS 2,Irradiance Time Offset \(h\): *(-?[\d.]+)", text):
        # PVGIS writes hours of UTC whatever the header's zone, and how far from them it looked.
        ends = ends.tz_localize(None).tz_localize("UTC") + (float(match[1]) * HOUR).round("s")
    return frame.set_axis(ends), header


def cams(text: str) -> Parsed:
    if "True solar time" in text[:4096]:
        raise HeliocastError("This CAMS file is in true solar time. Download it in universal time.")
    frame, header = iotools.read_cams(io.StringIO(text), integrated=True, map_variables=False)
    ends = pd.to_datetime(frame.pop("Observation period").str.split("/").str[1], utc=True)
    return frame.set_axis(pd.DatetimeIndex(ends)), header


def srml(text: str) -> Parsed:
    frame = iotools.read_srml(io.StringIO(text))
    return frame.set_axis(frame.index + (frame.index[1] - frame.index[0])), {}


def pvgis(text: str) -> Parsed:
    form = "json" if text.startswith("{") else "csv"
    if "time(UTC)" in text:
        frame, header = iotools.read_pvgis_tmy(io.BytesIO(text.encode()), form)
        place = header["inputs"].get("location", header["inputs"])
        late = place.get("irradiance time offset", place.get("irradiance_time_offset", 0))
        return frame.set_axis(frame.index + late * HOUR), place
    frame, header = iotools.read_pvgis_hourly(io.StringIO(text), form)
    if form == "json":
        plane = json.loads(text)["inputs"]["mounting_system"].get("fixed", {})
        slope = str(plane.get("slope", {}).get("value"))
    else:
        slope = header["inputs"].get("Slope", "")
    if slope.partition(" ")[0] not in ("0", "0.0"):
        raise HeliocastError(
            "This PVGIS file is for a tilted or tracking plane, not global horizontal irradiance "
            "(GHI). Download it again with a fixed slope of 0."
        )
    ghi = frame.filter(regex="^poa_").sum(axis=1, min_count=1)  # the whole, or its three parts
    return frame.assign(ghi=ghi), header["inputs"].get("location", header["inputs"])


def _through_file(reader: Callable[[Path], Parsed], text: str, name: str) -> Parsed:
    """For the readers that take only a path, while our text may come from an archive."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / name
        path.write_text(text, encoding="ascii", errors="replace")
        return reader(path)


# The EnergyPlus weather data dictionary, by pvlib's names.
EPW_MISSING = {
    99.9: ("temp_air", "temp_dew"),
    999: (
        *("relative_humidity", "wind_direction", "wind_speed", "precipitable_water", "snow_depth"),
        *("albedo", "liquid_precipitation_depth"),
    ),
    99: (
        *("total_sky_cover", "opaque_sky_cover", "days_since_last_snowfall"),
        "liquid_precipitation_quantity",
    ),
    0.999: ("aerosol_optical_depth",),
    9999: ("etr", "etrn", "ghi_infrared", "ghi", "dni", "dhi", "zenith_luminance", "visibility"),
    99_999: ("ceiling_height",),
    999_999: (
        "atmospheric_pressure",
        "global_hor_illum",
        "direct_normal_illum",
        "diffuse_horizontal_illum",
    ),
}
JMA_QUALITY = "品質情報"
JMA_LOWEST_USABLE = 5  # 8 is normal and 5 nearly so; 4 lacks samples, 2 is doubted, 1 is missing
JMA_SUFFIXES = "+-) "  # cloud cover of 0+ and 10-, and a value that is nearly normal
KNMI_VARIABLE_WIND = 990


@dataclass(frozen=True)
class Rule:
    """A value is missing where `is_bad` holds for the number in `column`: its flag, or itself.

    `suffixes` are marks that may follow a value.
    """

    column: int
    is_bad: Callable[[np.ndarray], np.ndarray]
    suffixes: str = ""


Rules = Callable[[Table, int], Rule | None]


def noaa(table: Table, column: int) -> Rule | None:
    """In SURFRAD and SOLRAD, any flag but 0 means that the value failed a check."""
    flag = f"{table.names[column]}_flag"
    return Rule(table.names.index(flag), lambda code: code > 0) if flag in table.names else None


def epw_quality(table: Table, column: int) -> Rule | None:
    codes = [code for code, names in EPW_MISSING.items() if table.names[column] in names]
    return Rule(column, lambda value: np.isin(value, codes)) if codes else None


def jma(table: Table, column: int) -> Rule | None:
    """An element's columns share its name. The first of them marked as quality is its flag."""
    if is_time_name(table.names[column]):
        return None
    for other in range(column + 1, len(table.names)):
        if table.names[other] != table.names[column]:
            break
        if JMA_QUALITY in table.describe(other):
            return Rule(other, lambda code: code < JMA_LOWEST_USABLE, JMA_SUFFIXES)
    return Rule(column, np.isinf, JMA_SUFFIXES)


def knmi(table: Table, column: int) -> Rule | None:
    is_direction = table.names[column] == "DD"
    return Rule(column, lambda value: value == KNMI_VARIABLE_WIND) if is_direction else None


def screened(table: Table, rules: Rules, findings: Findings) -> Table:
    """The table without the values that its provider marks as bad."""

    def read(columns: Sequence[int]) -> dict[int, pd.Series]:
        found = {column: rule for column in columns if (rule := rules(table, column))}
        cells = table.read([*columns, *(rule.column for rule in found.values())])
        kept = {column: cells[column] for column in columns}
        for column, rule in found.items():
            bad = rule.is_bad(parse_numbers(cells[rule.column])[0])
            lost = bad & kept[column].notna() & kept[column].ne("")
            name = table.names[column]
            findings.count(f"values in {name} that the provider marks as bad dropped", lost.sum())
            kept[column] = kept[column].mask(bad)
            if rule.suffixes:
                kept[column] = kept[column].astype("str").str.rstrip(rule.suffixes)
        return kept

    return replace(table, read=read)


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
    reader: Callable[[str], Parsed] | None = None
    typical: bool = False
    time: str = ""
    weather: str = ""
    rules: Rules | None = None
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
    reader=epw,
    typical=True,
    weather=r"\w+_sky_cover|visibility|snow_depth|aerosol_\w+",
    rules=epw_quality,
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
        reader=surfrad,
        rules=noaa,
    ),
    Provider(
        "SOLRAD",
        STATION + r"-?\d+ +version",
        "UTC",
        "end",
        "W/m2",
        reader=solrad,
        rules=noaa,
    ),
    Provider("BSRN", r"\A\*[UC]0001", "UTC", "start", "W/m2", reader=bsrn),
    Provider(
        "MIDC",
        r"\A(.*Year\W+DOY|DATE \(MM/DD/YYYY\))\W+[A-Z]ST\b",
        label="end",
        reader=midc,
    ),
    Provider(
        "NSRDB",
        r"\bLocation.ID\b.*Time.Zone|Time.Zone.*\bLocation.ID\b",
        None,
        "middle",
        "W/m2",
        (),
        nsrdb,
        True,
    ),
    Provider(
        "TMY3",
        r"Time \(HH:MM\)\W+ETR ",
        None,
        "end",
        "W/m2",
        reader=tmy3,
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
    Provider("CAMS", r"# Title: CAMS", "UTC", "end", "Wh/m2", ("GHI", "Clear sky GHI"), cams),
    Provider("SRML", r"\A\d{5}\t\d{4}\t\d{4}\t0\s", None, "end", "W/m2", reader=srml),
    Provider(
        "PVGIS",
        r'\ALatitude \(decimal degrees\)|\A\{\s*"inputs"',
        "UTC",
        "middle",
        "W/m2",
        reader=pvgis,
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
        rules=knmi,
    ),
    Provider("INMET", r"CODIGO \(WMO\)", "UTC", "end", "kJ/m2"),
    Provider(
        "JMA",
        "ダウンロードした時刻",
        "Asia/Tokyo",
        "end",
        "MJ/m2",
        weather=".*(日照時間|風速|風向|気圧|積雪|降雪|視程|露点).*|天気",
        rules=jma,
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
