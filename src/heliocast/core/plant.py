"""A PV plant as its owner describes it with the `pv.*` keys: planes, losses and inverter."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.keys import key, keys_of
from heliocast.core.settings import parse_number, split_list

DEFAULT_LOSSES = 0.14  # a fraction of the DC power
RATING_BOUNDS = (1e-3, 1e8)  # kW
RATING_KEYS = ("kwp", "inverter_kw")
PLANE_KEYS = ("kwp", "tilt", "azimuth")
MAX_PLANES = 50
MIN_FACING_TILT = 10  # degrees; a flatter plane hardly faces anywhere
MIN_FACING_LATITUDE = 23.5  # degrees; in the tropics the noon sun stands on either side
MAX_FACING_ANGLE = 60  # degrees of azimuth within which a plane faces the pole, or the equator
COMPASS = (
    "Azimuth is counted clockwise from north: 90 is east, 180 south and 270 west. "
    "If your figure counts from south (0 south, -90 east), as in PVGIS, add 180."
)
ADVICE = {"azimuth": COMPASS, "losses": "Give a fraction: 0.14 for 14 %."}


class Plane(NamedTuple):
    """Modules that face one way: their DC rating in kW, and their angles in degrees."""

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
        lengths = {name: len(getattr(self, name) or ()) for name in PLANE_KEYS}
        if max(lengths.values()) > MAX_PLANES:
            raise HeliocastError(
                f"pv.* describes {max(lengths.values()):,} planes, and the limit is {MAX_PLANES}. "
                "Join those that face much the same way."
            )
        several = {name: length for name, length in lengths.items() if length > 1}
        if len(set(several.values())) > 1:
            counts = " and ".join(f"pv.{name} has {length}" for name, length in several.items())
            raise HeliocastError(
                f"{counts} values. Give one value for each plane, or a single one for all."
            )

    def __bool__(self) -> bool:
        """Whether any key was given."""
        return any(getattr(self, each.name) is not None for each in fields(self))

    def __or__(self, other: "Plant") -> "Plant":
        """This plant, with each key that `other` gives replaced by that value."""
        given = {name: value for name, value in vars(other).items() if value is not None}
        return replace(self, **given)

    @property
    def planes(self) -> list[Plane]:
        """The planes. It is an error to ask without `kwp`, `tilt` and `azimuth`."""
        if absent := [f"pv.{name}" for name in PLANE_KEYS if getattr(self, name) is None]:
            raise HeliocastError(f"Plant power also needs {' and '.join(absent)}.")
        columns = [getattr(self, name) for name in PLANE_KEYS]
        rows = np.column_stack(np.broadcast_arrays(*columns))
        return [Plane(*row) for row in rows.tolist()]

    @property
    def limit_kw(self) -> float:
        """The most AC power that the plant can give."""
        return self.inverter_kw or sum(plane.kwp for plane in self.planes)

    @property
    def loss_fraction(self) -> float:
        """`losses`, or their default."""
        if self.losses is None:
            return DEFAULT_LOSSES
        return self.losses


PV_KEYS = keys_of(Plant, "pv.")


def parse_plant(keys: Any) -> Plant:
    """The plant that `pv.*` keys describe, given without their prefix as numbers, lists or text.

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
        numbers = tuple(_parse_item(name, item) for item in _list_items(value))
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
    if latitude > 0:
        pole = "north"
        pole_azimuth = 0
    else:
        pole = "south"
        pole_azimuth = 180
    # A plane of unknown tilt counts as tilted.
    planes = (Plant(kwp=(1,), tilt=(90,)) | plant).planes
    tilted = [plane.azimuth for plane in planes if plane.tilt >= MIN_FACING_TILT]
    poleward = [azimuth for azimuth in tilted if _faces(azimuth, pole_azimuth)]
    # A roof with modules on its sunny side may well have some on its other side too.
    has_sunny_side = any(_faces(azimuth, pole_azimuth + 180) for azimuth in tilted)
    if not poleward or has_sunny_side:
        return None
    return (
        f"pv.azimuth={poleward[0]:g} faces {pole}, away from the sun at latitude {latitude:g}. "
        + COMPASS
    )


def _faces(azimuth: float, direction: float) -> bool:
    angle_between = abs((azimuth - direction + 180) % 360 - 180)
    return angle_between <= MAX_FACING_ANGLE


def _list_items(value: Any) -> list[Any]:
    """The items of a number, a sequence, or text such as `4,5`, `[4,2.5]` or `[4,5; 2,5]`."""
    if value is None:
        return []
    if not isinstance(value, str):
        return np.atleast_1d(np.array(value, dtype=object)).tolist()
    text = value.strip()
    # Without brackets, a comma is a decimal comma, as in every other column of a site table.
    separator = ";"
    if re.fullmatch(r"\[.*\]|\(.*\)", text):
        text = text[1:-1]
        if ";" not in text:
            separator = ","
    return [item.strip(" '\"") for item in split_list(text, separator)]


def _parse_item(name: str, item: Any) -> float:
    """One number of the key `pv.<name>`."""
    key = f"pv.{name}"
    bounds = PV_KEYS[key].bounds
    assert bounds
    text = str(item).removesuffix("°")
    if _has_ambiguous_comma(name, text):
        raise HeliocastError(
            f"{key}={item} can be read in two ways. Write decimals with a point, as 4.5, "
            "and several planes in brackets, as [4,5]."
        )
    return parse_number(key, item, bounds, text, ADVICE.get(name, ""))


def _has_ambiguous_comma(name: str, text: str) -> bool:
    """Whether a comma may separate planes (90,270) or thousands (1,200), rather than decimals."""
    if "," not in text or name == "losses":
        return False
    max_decimals = 2 if name in RATING_KEYS else 1
    return not re.fullmatch(rf"[-−]?\d+,\d{{1,{max_decimals}}}", text)
