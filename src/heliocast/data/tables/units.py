"""The units of irradiance and of a meter's power, each also as energy per interval.

`find_unit` and `find_meter_unit` recognise a unit in a column's name, and `to_watts` gives the
factor that converts it.
"""

import re
import unicodedata
from typing import Any

IRRADIANCE_UNIT = "W/m2"
POWER_UNIT = "kW"
LANGLEY = 41_840.0  # J/m²
# The factor from each unit to W/m², or for a meter to kW. An energy's factor must also be divided
# by the seconds in its interval.
RATES = {"W/m2": 1.0, "kW/m2": 1e3, "Ly/min": LANGLEY / 60, "Ly/day": LANGLEY / 86_400}
RATES |= {"W": 1e-3, "kW": 1.0, "MW": 1e3}
ENERGIES = {"Wh/m2": 3600.0, "kWh/m2": 3.6e6, "J/m2": 1.0, "J/cm2": 1e4, "kJ/m2": 1e3, "MJ/m2": 1e6}
ENERGIES |= {"Ly": LANGLEY, "Wh": 3.6, "kWh": 3600.0, "MWh": 3.6e6}
ENERGIES |= {"Ws": 1e-3, "kWs": 1.0, "J": 1e-3, "kJ": 1.0, "MJ": 1e3}
COMMON_METER_UNITS = ("W", "kW", "MW", "Wh", "kWh", "MWh")
METER_UNITS = (*COMMON_METER_UNITS, "Ws", "kWs", "J", "kJ", "MJ")
IRRADIANCE_UNITS = tuple(unit for unit in RATES | ENERGIES if unit not in METER_UNITS)
UNITS = tuple(unit for unit in IRRADIANCE_UNITS if "Ly" not in unit)  # common enough to suggest
LIGHT_UNITS = {"lux": r"k?lux|k?lx", "µmol/m2/s": r"[uμ]mol"}

PER_AREA = re.compile(
    r"(?<![a-z])([km]?)(w(?:atts?)?[ .·-]?h(?:r|ours?)?|w(?:atts?)?|j(?:oules?)?)"
    r"[ _.·*]*(?:/|per|p)?[ _(]*(?:(c?m)(?:eters?|etres?)?(?:\^|\*\*|_)?[-−]?"
    r"(?:[2?]|[^\x00-\x7f]|[*·.x]c?m\b)|sq(?:uare)?[ ._]*(c?m))"
)
LANGLEYS = re.compile(r"(?<![a-z])(?:ly|langleys?|cal ?/ ?cm\^?2)(?![a-z])(?: ?/ ?(d|min))?")
METER = re.compile(
    r"(?<![A-Za-z])(?<!\w/)(kilo ?|mega ?|k ?|m)?(?:w|watts?)(?:[ ._·-]?(h|hr|hours?))?(?![a-z/])",
    re.IGNORECASE,
)
# Whatever else a meter's column may be in. These could be mere words, so they must stand alone.
RARE_UNIT = re.compile(
    r"(?:[µμmcdhkKMGT]?(?:W[ ·]?(?:s|sec|min|h|p)?|J|V[Aa][Rr]?h?|Ah|cal|Hz)"
    r"|(?i:k?btu|therms?|hp)|%)(?: ?/ ?\w+)?"
)
RARE_SPELLINGS = {r"(?i)w(att)?[ ·_-]?s(ec|econds?)?": "Ws", r"(?i)joules?": "J"}


def find_unit(text: str) -> str | None:
    """The unit of irradiance that `text` spells, as in `GHI (W/m²)`, `ghi_mj_m2` or `Wh m-2`.

    One that we do not convert, such as `W/cm2` or `lux`, is returned too, for the caller to refuse.
    """
    text = unicodedata.normalize("NFKC", text).lower().replace("â", "")  # as in a garbled mÂ²
    if match := PER_AREA.search(text):
        prefix, quantity, length, length_after_square = match.groups()
        if quantity.startswith("j"):
            numerator = "MJ" if prefix == "m" else f"{prefix}J"
        elif "h" in quantity:
            numerator = f"{prefix}Wh"
        else:
            numerator = f"{prefix}W"
        return f"{numerator}/{length or length_after_square}2"
    if match := LANGLEYS.search(text):
        return {"d": "Ly/day", "min": "Ly/min", None: "Ly"}[match[1]]
    if re.search(r"\bmj ?/ ?(hr|hour|day)\b", text):  # NASA POWER leaves out the area
        return "MJ/m2"
    for unit, spellings in LIGHT_UNITS.items():
        if re.search(rf"(\b|_)({spellings})(\b|_)", text):
            return unit
    return None


def find_meter_unit(text: str) -> str | None:
    """The last unit of power or energy in `text`, as in `Pac(W)`, `yield_kwh` or `powerKW`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[KM]?W)", " ", unicodedata.normalize("NFKC", text))
    matches = [] if find_unit(text) else list(METER.finditer(spaced))
    if not matches:
        return None
    match = matches[-1]
    milli = match[0].startswith("mW")
    prefix = "m" if milli else {"": "", "k": "k", "m": "M"}[(match[1] or "")[:1].lower()]
    return f"{prefix}Wh" if match[2] else f"{prefix}W"


def find_rare_unit(text: str) -> str | None:
    """A unit such as `Ws`, `MJ` or `kVA`: all of `text`, a part in brackets, or its last word.

    One that we do not convert is returned too, for the caller to refuse.
    """
    parts = [text, *re.findall(r"[\[(]\s*([^\[\]()]+?)\s*[\])]", text)]
    parts += re.findall(r"[ _]([^ _]{2,})$", text)
    for part in parts:
        for spellings, unit in RARE_SPELLINGS.items():
            if re.fullmatch(spellings, part):
                return unit
        if RARE_UNIT.fullmatch(part):
            return part
    return None


def is_energy(unit: str) -> bool:
    return unit in ENERGIES


def to_watts(unit: str, seconds: Any) -> Any:
    """The factor from `unit`, over `seconds` (or an array of them), to mean W/m², or to kW."""
    return RATES[unit] if unit in RATES else ENERGIES[unit] / seconds
