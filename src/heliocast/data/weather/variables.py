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
# A unit's factor and offset, to pvlib's unit.
Conversion = tuple[float, float]

# Until the intervals are known, these prefixes mark a variable that is not yet an interval's mean.
SUM = "sum:"  # an amount, which is yet to be divided by its seconds
RUNNING = "running:"  # a mean since the run began, or since its last reset

IRRADIANCE = ("ghi", "dni", "dhi")
MIN_KELVIN = 150  # a temperature without a unit that is above this is in kelvin
MAX_HECTOPASCALS = 2000  # a pressure without a unit that is below this is in hPa
ZERO_CELSIUS = 273.15  # K
SECONDS_PER_HOUR = 3600
# Words in a column's name that do not say which variable it is.
FILLER = re.compile(r"\b(forecast\w*|fcst|fc|nwp|predicted|instant)\b")

# The short names under which ECMWF, ICON and GFS store further radiation.
SOLAR_CODES = "fdir|cdir|ssr[cd]?|ssrdc|tsrc?|tisr|aswdir s|aswdif[du] s|asob s|s?uswrf"
THERMAL_CODES = "str[cd]?|strdc|ttrc?|athb s|ath[du] s|s?[du]lwrf"
RADIATION = re.compile(
    rf"\b({SOLAR_CODES}|{THERMAL_CODES}|dsrp|(long|short) ?wave|thermal|radiation|irradiance)\b"
)
# The first pattern that is found in a name gives its shape. Any other variable is an instant.
SHAPES: tuple[tuple[str, Shape], ...] = (
    (r"\b(direction|winddirection|dir|wdir)\b", "direction"),
    (r"\b(long ?wave|thermal|lw|precip\w*|rain\w*|showers|snow\w*|code|is day)\b", "constant"),
    (rf"^({THERMAL_CODES}) mean$", "constant"),
    (r"\b(dni|direct normal|dsrp mean)\b", "beam"),
    (r"\b(ghi|dhi|gti|poa|short ?wave|solar|radiation|irradiance|ssrd|sunshine)\b", "global"),
    (rf"^({SOLAR_CODES}) mean$", "global"),
)


@dataclass(frozen=True)
class Variable:
    """A well-known variable. Names and units are in lower case, without spaces and signs.

    Attributes:
        aliases: A pattern for the names that providers give it.
        limits: The lowest and highest values, in pvlib's unit. They are wide, so that they catch
            only absurd values.
        units: The units that are converted.
    """

    aliases: str
    limits: tuple[float, float]
    units: Mapping[str, Conversion] = field(default_factory=dict)


def _factors(**factors: float) -> dict[str, Conversion]:
    return {unit: (factor, 0.0) for unit, factor in factors.items()}


TO_CELSIUS = {"c": (1.0, 0.0), "k": (1.0, -ZERO_CELSIUS), "f": (5 / 9, -160 / 9)}
TO_PERCENT = _factors(percent=1, pct=1, fraction=100) | {"01": (100.0, 0.0)}
IRRADIANCE_LIMITS = (-100, 2000)
TEMPERATURE_LIMITS = (-130, MIN_KELVIN)
PERCENT_LIMITS = (-10, 200)
VARIABLES = {
    "ghi": Variable(
        "ghi|shortwaveradiation|globalradiation|globalhorizontalirradiance|ssrd|s?dswrf|swdown"
        "|rad1h|surfacedownwellingshortwavefluxinair",
        IRRADIANCE_LIMITS,
    ),
    "dni": Variable("dni|directnormalirradiance", IRRADIANCE_LIMITS),
    "dhi": Variable("dhi|diffuseradiation|diffusehorizontalirradiance", IRRADIANCE_LIMITS),
    "temp_air": Variable(
        "tempair|(air)?temp(erature)?(2m)?|t2m?|2t", TEMPERATURE_LIMITS, TO_CELSIUS
    ),
    "temp_dew": Variable(
        "tempdew|dewpoint(temp(erature)?)?(2m)?|t?d2m|2d", TEMPERATURE_LIMITS, TO_CELSIUS
    ),
    "wind_speed": Variable(
        "windspeed(10m)?|ws(10m?)?|si10|10si",
        (-10, 400),
        _factors(ms=1, ms1=1, kmh=1 / 3.6, kph=1 / 3.6, mph=0.44704, kn=1852 / 3600),
    ),
    "wind_direction": Variable(
        "winddir(ection)?(10m)?|wd(ir)?(10m?)?", (-360, 720), _factors(deg=1)
    ),
    "pressure": Variable(
        "(surface|air|surfaceair)?pressure|sp|psfc",
        (0, 200_000),
        _factors(pa=1, hpa=100, mbar=100, kpa=1000),
    ),
    "relative_humidity": Variable(
        "(relative)?humidity(2m)?|rh(2m?)?|r2", PERCENT_LIMITS, TO_PERCENT
    ),
    "cloud_cover": Variable(
        "(total)?cloudcover|cloudareafraction|clouds|tcdc|tcc", PERCENT_LIMITS, TO_PERCENT
    ),
    "precipitation": Variable(
        "(total)?precip(itation)?|tp|apcp",
        (-10, 1000),
        _factors(mm=1, mmh=1, kgm2=1, m=1000, inch=25.4),
    ),
}


def without_unit(name: str) -> str:
    """A column's name without the unit in brackets after it."""
    return re.sub(r"\s*[\[(].*", "", name) or name


def known_as(name: str) -> str | None:
    """pvlib's name for the column of this name, if it is a well-known variable."""
    return _recognise(name)[0]


def is_radiation(name: str, described: str) -> bool:
    """Whether a column holds radiation, by its `name` or by the unit that is `described`."""
    return bool(RADIATION.search(words(name))) or find_unit(described) in UNITS


def shape_of(name: str) -> Shape:
    """How the variable of this name varies within an interval."""
    for pattern, shape in SHAPES:
        if re.search(pattern, words(name)):
            return shape
    return "instant"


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
    if variable == "ghi":
        return radiation_in_watts(variable, values, "", irradiance_unit)
    if variable in IRRADIANCE:
        return radiation_in_watts(variable, values, described, irradiance_unit)
    units = VARIABLES[variable].units
    unit_in_name = _recognise(name)[1]
    unit = unit_in_name or _compact(described.removeprefix(without_unit(name)))
    unit = unit.removeprefix("deg") or unit
    if unit in units:
        factor, offset = units[unit]
        values = values * factor + offset
    elif units is TO_CELSIUS:
        values = np.where(values > MIN_KELVIN, values - ZERO_CELSIUS, values)
    elif variable == "pressure":
        values = np.where(values < MAX_HECTOPASCALS, 100 * values, values)
    if variable == "precipitation" and unit != "mmh":
        # An amount in mm. Once it is divided by its interval's seconds, this gives mm/h.
        return SUM + variable, SECONDS_PER_HOUR * values
    return variable, values


def radiation_in_watts(
    name: str, values: np.ndarray, described: str, default_unit: str
) -> tuple[str, np.ndarray]:
    """The name and the values in W/m². An energy is in J/m², and its name gets the prefix `SUM`."""
    unit = find_unit(described)
    if unit is None or unit not in UNITS:
        unit = default_unit
    if is_energy(unit):
        name = SUM + name
    return name, values * to_watts(unit, 1)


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
