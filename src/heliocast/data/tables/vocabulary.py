"""Telling what a column holds from its name, in the languages that loggers and providers use.

`words` reduces a name to plain lower-case words. The patterns here are matched against those, by
functions such as `is_time_name` and `is_ghi_name`.
"""

import re
import unicodedata
from functools import lru_cache

from heliocast.data.tables.timestamps import find_zone
from heliocast.data.tables.units import find_meter_unit, find_unit

TIME = re.compile(
    r"\b(time|times|date|datetime|timestamp|stamp|ts|dt|epoch|unix|unixtime|period|start|end|utc|"
    r"datum|zeit|zeitstempel|zeitpunkt|uhrzeit|tijd|fecha|data|hora|ora|heure|horodatage|"
    r"yyyymmdd\w*)\b|年月日|日時|时间|日期"
)
NOT_TIME = re.compile(r"\b(zone|offset|series|step|sunrise|sunset|max|min|created|exported)\b")
PARTS = {
    "year": "year|yr|yyyy|yy|jahr|ano|annee|anno|jaar|年",
    "month": "month|mo|mon|mm|monat|mes|mois|mese|maand|月",
    "day": "day|dy|dd|day of month|tag|dia|jour|giorno|dag|日",
    "day_of_year": "do ?y|day of year|dayofyear|jday|julian day|yday",
    "hour": "hour|hr|hh|hour ending|hour beginning|stunde|hora|heure|ora|uur|時|hhmm|hrmn|time|"
    "[pmce]st",
    "minute": "minute|minute of day|min|mi|mn|mm|minuto|分",
    "second": "second|sec|ss|sekunde",
}
GHI = re.compile(
    r"\b(ghi|glo|glob|global\w*|g h|gh|srad|sol ?rad|slr ?[wk]?|rad|rs|rg|sw in|sw ?down|swd|"
    r"sw dwn|dw solar|ssrd|rsds|shortwave|short wave|solar|irradia\w+|insolation|radia[ctz]\w+|"
    r"pyrano\w*|\w*strahlung|straling|rayonnement|irraggiamento)\b|日射量|辐射|일사"
)
NOT_GHI = re.compile(
    r"\b(clear\w*|clr\w*|cs|dir|dire[ck]?t\w*|beam|normal|dif\w*|dni|dhi|bhi|bni|tilt\w*|poa|gti|"
    r"plane|inclin\w*|flag|qc|quality|std|stdev|sd|min|max|net|up|upwelling|out|reflected|uv\w*|"
    r"par|long ?wave|lw|extra\w*|terrestrial|toa|source|uncert\w*|illum\w*|temp\w*|zenith|azimuth|"
    r"elevation|angle|time|duration|hi|forecast|pv|kwp|volt\w*)\b"
)
WEATHER = re.compile(
    r"\b(\w*temp\w*|air tc|t ?2m|dry bulb|\w*humid\w*|umidade|rh|\w*feuchte|wind\w*|vento|ws|"
    r"press\w*|cloud\w*|precip\w*|rain\w*|sunshine|dew\w*|dni|dhi|weather)\b|気温|湿度|雲量|降水量"
)
POWER = re.compile(
    r"\b(power|energy|energie|yield|produc\w+|generat\w+|pv|pac|eac|\w*leistung|\w*ertrag|"
    r"\w*erzeugung|opbrengst|vermogen|puissance|potencia|potenza|energia)\b|発電|发电"
)
IDENTIFIER = re.compile(
    r"(\w+ )?(id|entity|sensor|station|stn|site|plant|device|inverter|meter|serial|channel|"
    r"variable|parameter|metric|quantity|measurement|field|tag|topic|series|name|source key)"
    r"( (id|name|number|no|code))?"
)
LABEL_WORDS = {"start": "start|beginning", "middle": "cent(?:er|re)|middle", "end": "end"}
# Headers that say nothing of what a column holds.
GENERIC_NAME = re.compile(r"values?|wert|valor|valeur|y|0|column ?\d+")


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """Lower-case words without accents: `SolarRad_Avg` is `solar rad avg`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z]{2})(?=\d)", " ", name)
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", spaced))
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", plain).lower()))


def is_time_name(name: str) -> bool:
    """Whether the name is that of a timestamp, or of a part of one."""
    named = TIME.search(words(name)) or part_names(name)
    return bool(named) and not NOT_TIME.search(words(name))


def is_ghi_name(name: str) -> bool:
    """Whether the name is of irradiance, and not of a direct, tilted or modelled one."""
    without_unit = name.replace("/min", "")  # per minute, which is no minimum
    return bool(GHI.search(words(name))) and not NOT_GHI.search(words(without_unit))


def is_instant_name(name: str) -> bool:
    """Whether the name is of readings at an instant, and not of means over an interval."""
    return bool(re.search(r"\binstant\b", words(name)))


def is_power_name(name: str) -> bool:
    return bool(POWER.search(words(name)))


def is_identifier_name(name: str) -> bool:
    """Whether a column of this name may say which sensor or quantity a row belongs to."""
    return bool(IDENTIFIER.fullmatch(words(name))) and not is_weather_name(name)


def is_unit_name(name: str) -> bool:
    return bool(re.fullmatch(r"(attributes )?(units?|einheit|unit of measure\w*)", words(name)))


@lru_cache(maxsize=4096)
def bare_name(name: str) -> str:
    """A name's words without its unit or zone in brackets, or after a comma."""

    def unless_unit(match: re.Match[str]) -> str:
        text = match[0]
        known = find_unit(text) or find_meter_unit(text) or find_zone(text)
        return "" if known or re.search("[°%℃]", text) else text

    return words(re.sub(r"\([^()]*\)|\[[^\[\]]*\]|,[^,(\[]*", unless_unit, name)) or name


def is_weather_name(name: str) -> bool:
    """Whether the name is of measured weather, such as the temperature or the wind."""
    derived = re.search(r"\b(clear\w*|model\w*|flag|source|uncert\w*|min|max|std)\b", words(name))
    return bool(WEATHER.search(words(name))) and not derived


def part_names(name: str) -> list[str]:
    """The parts of a timestamp that a column of this name may hold: `MM` is a month or a minute."""
    bare = re.sub(r" (utc|gmt|local|lst)$", "", words(re.sub(r"[\[(].*", "", name)))
    return [part for part, names in PARTS.items() if re.fullmatch(names, bare)]


def stated_label(name: str) -> str | None:
    """Whether timestamps mark an interval's start, middle or end, by a name like `period_end`."""
    if re.search(r"\b(end|ending|ende|stop|to|bis)\b", words(name)):
        return "end"
    if re.search(r"\b(cent(er|re)|middle|mid)\b", words(name)):
        return "middle"
    return "start" if re.search(r"\b(start\w*|begin\w*|from|von)\b", words(name)) else None


def described_label(text: str) -> str | None:
    """As `stated_label`, from a sentence such as `center of the averaging interval`."""
    of_interval = r" of (?:\w+ ){0,3}?(?:interval|period|step)\b"
    for label, names in LABEL_WORDS.items():
        if re.search(rf"\b(?:{names}){of_interval}", words(text)):
            return label
    return None


def stated_date_order(text: str) -> str | None:
    """The order in a pattern such as `dd/MM/yyyy`."""
    match = re.search(r"(dd\W?mm|mm\W?dd)\W?yy", text.lower())
    return {"d": "dmy", "m": "mdy"}[match[0][0]] if match else None
