"""Units of irradiance, and of energy per interval."""

import re
import unicodedata
from typing import Any

POWER = "W/m2"
WATTS = {POWER: 1.0, "kW/m2": 1e3, "kW": 1.0}
JOULES = {"Wh/m2": 3600.0, "kWh/m2": 3.6e6, "J/m2": 1.0, "J/cm2": 1e4, "kJ/m2": 1e3, "MJ/m2": 1e6}
UNITS = (*WATTS, *JOULES)
SPELLING = re.compile(
    r"(?<![a-z])([km]?)(w(?:atts?)?[ .·-]?h(?:r|ours?)?|w(?:atts?)?|j(?:oules?)?)"
    r"[ _.·*]*(?:/|per|p)?[ _]*(c?m)(?:eters?|etres?)?(?:\^|\*\*|_)?[-−]?(?:[2?]|[^\x00-\x7f])"
)


def find_unit(text: str) -> str | None:
    """The unit that `text` spells, as in `GHI (W/m²)`, `ghi_mj_m2` or `Wh m-2`.

    One that we do not convert, such as `W/cm2`, is returned too, for the caller to refuse.
    """
    match = SPELLING.search(unicodedata.normalize("NFKC", text).lower().replace("â", ""))
    if not match:
        return None
    prefix, quantity, length = match.groups()
    base = "J" if quantity[0] == "j" else "Wh" if "h" in quantity else "W"
    return f"{'M' if (prefix, base) == ('m', 'J') else prefix}{base}/{length}2"


def to_watts(unit: str, seconds: Any) -> Any:
    """The factor from `unit`, over an interval of `seconds` (or an array of them), to mean W/m²."""
    return WATTS[unit] if unit in WATTS else JOULES[unit] / seconds
