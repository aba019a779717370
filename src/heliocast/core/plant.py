"""The `pv.*` keys: what the user knows of a plant."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.keys import key, keys_of


@dataclass(frozen=True)
class Plant:
    """Planes of modules behind one inverter. `kwp`, `tilt` and `azimuth` have an entry a plane."""

    kwp: tuple[float, ...] | None = key(
        "the DC rating in kW, or one for each plane: [4,2.5]", "number", many=True
    )
    tilt: tuple[float, ...] | None = key(
        "degrees from horizontal", "number", many=True, bounds=(0, 90)
    )
    azimuth: tuple[float, ...] | None = key(
        "degrees clockwise from north, so 180 faces south", "number", many=True, bounds=(0, 360)
    )
    losses: float | None = key("system losses as a fraction (default: 0.14)", "number")
    inverter_kw: float | None = key("the inverter's AC limit (default: pv.kwp)", "number")


PV_KEYS = keys_of(Plant, "pv.")


def parse_plant(keys: Mapping[str, Any]) -> Plant:
    """From the `pv.*` keys without their prefix, as numbers, lists or their text."""
    values: dict[str, Any] = {}
    for name, value in keys.items():
        if f"pv.{name}" not in PV_KEYS:
            raise HeliocastError(f"pv.{name} is not a key. {did_you_mean(f'pv.{name}', PV_KEYS)}")
        if value is not None:
            items = value if isinstance(value, list | tuple) else str(value).strip("[]").split(",")
            numbers = tuple(map(float, items))
            values[name] = numbers if PV_KEYS[f"pv.{name}"].many else numbers[0]
    return Plant(**values)
