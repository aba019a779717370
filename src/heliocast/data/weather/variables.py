"""The well-known weather variables: the names that providers give them, and their units.

`known_as` gives pvlib's name for a column, `in_pvlib_units` converts its values, and `shape_of`
says how it varies within an interval, for resampling.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from heliocast.data.tables.units import UNITS, find_unit, is_energy, to_watts
from heliocast.data.tables.vocabulary import words

# How a variable is resampled: along the clear-sky GHI, along the clear-sky DNI, as a constant,
# by a straight line between timestamps, or as an angle.
Shape = Literal["global", "beam", "constant", "instant", "direction"]

SUM = "sum:"  # before the name of an amount per interval, which is yet to be divided by seconds
IRRADIANCE = ("ghi", "dni", "dhi")
CELSIUS = {"c": (1.0, 0.0), "k": (1.0, -273.15), "f": (5 / 9, -160 / 9)}
MIN_KELVIN = 150  # a temperature without a unit that is above this is in kelvin
MAX_HECTOPASCALS = 2000  # a pressure without a unit that is below this is in hPa
FILLER = re.compile(r"\b(forecast\w*|fcst|fc|nwp|predicted|instant)\b")
SHAPES: tuple[tuple[str, Shape], ...] = (
    (r"\b(direction|winddirection|dir|wdir)\b", "direction"),
    (r"\b(long ?wave|thermal|lw|precip\w*|rain\w*|showers|snow\w*|code|is day)\b", "constant"),
    (r"\b(dni|direct normal)\b", "beam"),
    (r"\b(ghi|dhi|gti|poa|short ?wave|solar|radiation|irradiance|ssrd|sunshine)\b", "global"),
)


def _factors(**factors: float) -> dict[str, tuple[float, float]]:
    return {unit: (factor, 0.0) for unit, factor in factors.items()}


@dataclass(frozen=True)
class Variable:
    """`aliases` matches names, and `units` has a factor and an offset for each unit.

    Both are written in lower case, without spaces and signs.
    """

    aliases: str
    units: Mapping[str, tuple[float, float]] = field(default_factory=dict)


PERCENT = _factors(percent=1, pct=1, fraction=100) | {"01": (100.0, 0.0)}
VARIABLES = {
    "ghi": Variable(
        "ghi|shortwaveradiation|globalradiation|globalhorizontalirradiance|ssrd|s?dswrf|swdown"
        "|rad1h|surfacedownwellingshortwavefluxinair"
    ),
    "dni": Variable("dni|directnormalirradiance"),
    "dhi": Variable("dhi|diffuseradiation|diffusehorizontalirradiance"),
    "temp_air": Variable("tempair|(air)?temp(erature)?(2m)?|t2m?|2t", CELSIUS),
    "temp_dew": Variable("tempdew|dewpoint(temp(erature)?)?(2m)?|t?d2m|2d", CELSIUS),
    "wind_speed": Variable(
        "windspeed(10m)?|ws(10m?)?|si10|10si",
        _factors(ms=1, ms1=1, kmh=1 / 3.6, kph=1 / 3.6, mph=0.44704, kn=1852 / 3600),
    ),
    "wind_direction": Variable("winddir(ection)?(10m)?|wd(ir)?(10m?)?", _factors(deg=1)),
    "pressure": Variable(
        "(surface|air|surfaceair)?pressure|sp|psfc", _factors(pa=1, hpa=100, mbar=100, kpa=1000)
    ),
    "relative_humidity": Variable("(relative)?humidity(2m)?|rh(2m?)?|r2", PERCENT),
    "cloud_cover": Variable("(total)?cloudcover|cloudareafraction|clouds|tcdc|tcc", PERCENT),
    "precipitation": Variable(
        "(total)?precip(itation)?|tp|apcp", _factors(mm=1, mmh=1, kgm2=1, m=1000, inch=25.4)
    ),
}


def without_unit(name: str) -> str:
    """A column's name without the unit in brackets after it."""
    return re.sub(r"\s*[\[(].*", "", name) or name


def known_as(name: str) -> str | None:
    """pvlib's name for the column of this name, if it is a well-known variable."""
    return _recognise(name)[0]


def shape_of(name: str) -> Shape:
    return next((shape for pattern, shape in SHAPES if re.search(pattern, words(name))), "instant")


def in_pvlib_units(
    variable: str, values: np.ndarray, name: str, described: str, irradiance_unit: str
) -> tuple[str, np.ndarray]:
    """A well-known variable's values in pvlib's unit, and the name to keep them under.

    Each value is converted by itself, so none depends on a later one.

    Args:
        variable: A key of `VARIABLES`.
        name, described: The column's name, and that name followed by its unit row.
        irradiance_unit: The unit of the GHI, which holds for a DNI or DHI that states none.
    """
    if variable in IRRADIANCE:
        stated = None if variable == "ghi" else find_unit(described)
        unit = stated if stated is not None and stated in UNITS else irradiance_unit
        if is_energy(unit):
            variable = SUM + variable
        return variable, values * to_watts(unit, 1)
    units = VARIABLES[variable].units
    unit = _recognise(name)[1] or _compact(described.removeprefix(without_unit(name)))
    unit = unit.removeprefix("deg") or unit
    if unit in units:
        factor, offset = units[unit]
        values = values * factor + offset
    elif units is CELSIUS:
        values = np.where(values > MIN_KELVIN, values + CELSIUS["k"][1], values)
    elif variable == "pressure":
        values = np.where(values < MAX_HECTOPASCALS, 100 * values, values)
    if variable == "precipitation" and unit != "mmh":
        return SUM + variable, 3600 * values  # in mm/h it does not depend on the step
    return variable, values


def _recognise(name: str) -> tuple[str | None, str]:
    """The variable, and the unit at the end of a name such as `pressure_hpa`."""
    compact = _compact(FILLER.sub("", words(without_unit(name))))
    for variable, known in VARIABLES.items():
        units = "|".join(known.units)
        if match := re.fullmatch(f"(?:{known.aliases})(?P<unit>{units})?", compact):
            return variable, match["unit"] or ""
    return None, ""


def _compact(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())
