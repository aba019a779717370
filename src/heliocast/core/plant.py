"""The `pv.*` keys: what the user knows of a plant."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.keys import key, keys_of

DEFAULT_LOSSES = 0.14
RATING_BOUNDS = (1e-3, 1e8)  # kW
PLANE_KEYS = ("kwp", "tilt", "azimuth")
MIN_FACING_TILT = 10  # a flatter plane hardly faces anywhere
MIN_FACING_LATITUDE = 23.5  # in the tropics the noon sun stands on either side
MAX_POLEWARD_ANGLE = 60
COMPASS = (
    "Azimuth is counted clockwise from north: 90 is east, 180 south and 270 west. "
    "If your figure counts from south (0 south, -90 east), as in PVGIS, add 180."
)
HINTS = {"azimuth": COMPASS, "losses": "Give a fraction: 0.14 for 14 %."}


class Plane(NamedTuple):
    kwp: float
    tilt: float
    azimuth: float


@dataclass(frozen=True)
class Plant:
    """Planes of modules behind one inverter, as far as the user has described them.

    `kwp`, `tilt` and `azimuth` have an entry a plane, or a single one that serves every plane.
    """

    kwp: tuple[float, ...] | None = key(
        "the DC rating in kW, or one for each plane: [4,2.5]",
        "number",
        many=True,
        bounds=RATING_BOUNDS,
    )
    tilt: tuple[float, ...] | None = key(
        "degrees from horizontal", "number", many=True, bounds=(0, 90)
    )
    azimuth: tuple[float, ...] | None = key(
        "degrees clockwise from north, so 180 faces south", "number", many=True, bounds=(0, 360)
    )
    losses: float | None = key(
        "system losses as a fraction (default: 0.14)", "number", bounds=(0, 0.99)
    )
    inverter_kw: float | None = key(
        "the inverter's AC limit (default: the sum of pv.kwp)", "number", bounds=RATING_BOUNDS
    )

    def __post_init__(self) -> None:
        lists = {name: len(getattr(self, name) or ()) for name in PLANE_KEYS}
        if len(set(lists.values()) - {0, 1}) > 1:
            counts = " and ".join(f"pv.{name} has {n}" for name, n in lists.items() if n > 1)
            raise HeliocastError(
                f"{counts} values. Give one value for each plane, or a single one for all."
            )

    def __bool__(self) -> bool:
        """Whether any key was given."""
        return any(getattr(self, each.name) is not None for each in fields(self))

    def __or__(self, other: "Plant") -> "Plant":
        """These keys, overridden by those that `other` gives."""
        given = {name: value for name, value in vars(other).items() if value is not None}
        return replace(self, **given)

    @property
    def planes(self) -> list[Plane]:
        """The planes. It is an error to ask without `kwp`, `tilt` and `azimuth`."""
        if absent := [f"pv.{name}" for name in PLANE_KEYS if getattr(self, name) is None]:
            raise HeliocastError(f"Plant power also needs {' and '.join(absent)}.")
        lists = [getattr(self, name) for name in PLANE_KEYS]
        count = max(map(len, lists))
        return list(map(Plane, *(each * count if len(each) == 1 else each for each in lists)))

    @property
    def limit_kw(self) -> float:
        return self.inverter_kw or sum(plane.kwp for plane in self.planes)

    @property
    def loss_fraction(self) -> float:
        return DEFAULT_LOSSES if self.losses is None else self.losses


PV_KEYS = keys_of(Plant, "pv.")


def parse_plant(keys: Any) -> Plant:
    """From a mapping of `pv.*` keys without their prefix, as numbers, lists or their text.

    Any key may be absent, and `None` gives an empty plant.
    """
    if not isinstance(keys, Mapping | None):
        raise HeliocastError(
            f"pv={keys} does not describe a plant. Give pv.kwp, pv.tilt and pv.azimuth; in "
            'Python, pv={"kwp": 10, "tilt": 30, "azimuth": 180}.'
        )
    values: dict[str, Any] = {}
    for name, value in (keys or {}).items():
        if f"pv.{name}" not in PV_KEYS:
            raise HeliocastError(f"pv.{name} is not a key. {did_you_mean(f'pv.{name}', PV_KEYS)}")
        numbers = tuple(_number(name, item) for item in _items(value))
        if PV_KEYS[f"pv.{name}"].many:
            values[name] = numbers or None
        elif len(numbers) > 1:
            raise HeliocastError(f"pv.{name}={value} must be one number, for the whole plant.")
        elif numbers:
            values[name] = numbers[0]
    return Plant(**values)


def orientation_warning(plant: Plant, latitude: float) -> str | None:
    """A sentence if the azimuths look as if they were counted from the equator, or from south."""
    if not plant.azimuth or abs(latitude) < MIN_FACING_LATITUDE:
        return None
    pole, bearing = ("north", 0) if latitude > 0 else ("south", 180)
    planes = (Plant(kwp=(1,), tilt=(90,)) | plant).planes
    tilted = [plane.azimuth for plane in planes if plane.tilt >= MIN_FACING_TILT]
    off_pole = {azimuth: abs((azimuth - bearing + 180) % 360 - 180) for azimuth in tilted}
    poleward = [azimuth for azimuth, angle in off_pole.items() if angle <= MAX_POLEWARD_ANGLE]
    # A roof with modules on its sunny side may well have some on its other side too.
    if not poleward or max(off_pole.values()) >= 180 - MAX_POLEWARD_ANGLE:
        return None
    return (
        f"pv.azimuth={poleward[0]:g} faces {pole}, away from the sun at latitude {latitude:g}. "
        + COMPASS
    )


def _items(value: Any) -> list[Any]:
    if value is None:
        return []
    if not isinstance(value, str):
        return np.atleast_1d(np.array(value, dtype=object)).tolist()
    text = value.strip()
    if bracketed := re.fullmatch(r"\[(.*)\]|\((.*)\)", text):
        text = (bracketed[1] or bracketed[2] or "").strip()
    # Without brackets, a comma is a decimal comma, as in every other column of a site table.
    separator = "," if bracketed and ";" not in text else ";"
    return [item.strip(" '\"") for item in text.split(separator)] if text else []


def _number(name: str, item: Any) -> float:
    bounds = PV_KEYS[f"pv.{name}"].bounds
    assert bounds
    text = str(item).replace("−", "-").removesuffix("°")
    if "," in text and name != "losses" and _is_ambiguous(name, text):
        raise HeliocastError(
            f"pv.{name}={item} can be read in two ways. Write decimals with a point, as 4.5, "
            "and several planes in brackets, as [4,5]."
        )
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not bounds[0] <= number <= bounds[1]:
        rule = f"pv.{name}={item} is not a number from {bounds[0]:g} to {bounds[1]:,.10g}."
        raise HeliocastError(f"{rule} {HINTS.get(name, '')}".strip())
    return number


def _is_ambiguous(name: str, text: str) -> bool:
    """Whether a comma may part planes (90,270) or thousands (1,200), rather than decimals."""
    decimals = 2 if name in ("kwp", "inverter_kw") else 1
    return not re.fullmatch(rf"-?\d+,\d{{1,{decimals}}}", text)
