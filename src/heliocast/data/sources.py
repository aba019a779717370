"""From the `data.*` keys, typed or in a site table, to validated sources."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from heliocast.core.clock import DAY, format_duration, parse_duration, require_timezone
from heliocast.core.errors import HeliocastError, did_you_mean, require_choice
from heliocast.core.files import as_path
from heliocast.core.plant import parse_plant
from heliocast.core.source import DATA_KEYS, OR_COARSER, SOURCE_KEYS, Source
from heliocast.core.sun import CLEAR_SKY_MODELS
from heliocast.data.demo import demo_keys, demo_path  # noqa: F401
from heliocast.data.site_table import FLAG_WORDS, PATH_KEYS, read_site_table
from heliocast.data.tables.long_tables import parse_where
from heliocast.data.tables.timestamps import DATE_ORDERS
from heliocast.data.tables.units import (
    IRRADIANCE_UNITS,
    METER_UNITS,
    UNITS,
    find_meter_unit,
    find_unit,
)

LABELS = ("start", "middle", "end")
CHOICES = {"label": LABELS, "date_order": DATE_ORDERS}
DURATIONS = ("delay", "nwp_delay", "nwp_lead")


def resolve_sources(data: Mapping[str, Any]) -> list[Source]:
    """A source for each site that `data` names.

    It holds the `data.*` keys without their prefix, and under `pv` a mapping of the `pv.*` keys.
    """
    typed = {key: value for key, value in data.items() if value not in (None, "", [])}
    plant = {f"pv.{key}": value for key, value in _plant_keys(typed.pop("pv", {})).items()}
    for key in typed:
        if f"data.{key}" not in DATA_KEYS:
            raise HeliocastError(f"data.{key} is no key. {did_you_mean(f'data.{key}', DATA_KEYS)}")
    typed |= plant
    table, chosen = typed.pop("sites", None), as_names(typed.pop("site", ()))
    if table is not None:
        rows = read_site_table(as_path("data.sites", str(table)))
        for name in chosen:
            if name not in rows:
                raise HeliocastError(
                    f"data.site={name} is not in {table}. {did_you_mean(name, rows)}"
                )
        return [_table_source(rows[name], typed, name) for name in dict.fromkeys(chosen or rows)]
    is_demo = typed.keys().isdisjoint({"path", "latitude", "longitude"})
    if len(chosen) > 1 or (chosen and is_demo):
        raise HeliocastError("data.site picks from a site table. Name one with data.sites.")
    if is_demo:
        return [make_source(demo_keys(typed), "demo")]
    return [make_source(typed, *chosen)]


def make_source(keys: Mapping[str, Any], name: str | None = None) -> Source:
    """One validated source from its keys alone: no site table and no demo data."""
    given = {key: value for key, value in keys.items() if value is not None}
    plant = {key.removeprefix("pv."): given.pop(key) for key in keys if key in given and "." in key}
    values = {key: _validated(key, value) for key, value in given.items()}
    source = Source(name=name or _default_name(values.get("path")), pv=parse_plant(plant), **values)
    require_one_target(source)
    return source


def require_one_target(source: Source) -> None:
    if source.ghi and source.power:
        raise HeliocastError(
            "data.ghi and data.power each name what to forecast. Give one of them. "
            "To use the irradiance as an input for the power, name it in data.past."
        )


def _plant_keys(keys: Any) -> dict[str, Any]:
    if not isinstance(keys, Mapping):
        parse_plant(keys)  # which says how to describe a plant
    return {key: value for key, value in keys.items() if value is not None}


def _table_source(row: dict[str, str], typed: dict[str, Any], name: str) -> Source:
    for chosen, other in (("power", "ghi"), ("ghi", "power")):
        if chosen in typed and other in row:  # the row describes another column of the file
            row = {k: v for k, v in row.items() if k not in (other, "unit", "scale", "counter")}
    try:
        return make_source(row | typed, name)
    except HeliocastError as error:
        raise HeliocastError(f"Site {name}: {error}") from error


def as_names(value: Any) -> tuple[str, ...]:
    if isinstance(value, str) and re.fullmatch(r"\[.*\]", value):
        items = re.findall(r'\s*(?:"([^"]*)"|([^,]+))', value[1:-1])
        return tuple(quoted or bare.strip() for quoted, bare in items)
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(map(str, value))
    return (str(value),)


def _validated(key: str, value: Any) -> Any:
    if bounds := SOURCE_KEYS[key].bounds:
        return _number(key, value, *bounds)
    if SOURCE_KEYS[key].form == "flag":
        if (flag := FLAG_WORDS.get(str(value).lower())) is None:
            raise HeliocastError(f"data.{key}={value} is neither true nor false.")
        return flag
    if SOURCE_KEYS[key].many:
        return tuple(dict.fromkeys(as_names(value))) or None
    if key == "step":
        return _step(value)
    if key in DURATIONS:
        duration = parse_duration(value, f"data.{key}", zero=True)
        return format_duration(duration) if duration else "0min"
    return _text(key, str(value))


def _step(value: Any) -> str:
    loose = isinstance(value, str) and value.endswith(OR_COARSER)
    step = parse_duration(value[:-1] if loose else value, "data.step")
    if DAY % step:
        raise HeliocastError(
            f"data.step={value} does not divide a day. Use one such as 15min, 1h or 1d."
        )
    return format_duration(step) + OR_COARSER * loose


def _text(key: str, text: str) -> str:
    name = f"data.{key}"
    if key in PATH_KEYS:
        return str(as_path(name, text).absolute())
    if key.endswith("timezone"):
        text = "UTC" if text.upper() in ("UTC", "GMT", "Z") else text
        require_timezone(text, name)
    elif key in CHOICES:
        text = text.lower()
        require_choice(name, text, CHOICES[key])
    elif key == "clear_sky" and text.lower() in CLEAR_SKY_MODELS:
        text = text.lower()
    elif key.endswith("unit"):
        text = find_unit(text) or find_meter_unit(text) or text
        require_choice(name, text, IRRADIANCE_UNITS + METER_UNITS if key == "unit" else UNITS)
    elif key == "where":
        parse_where(text)
    return text


def _number(key: str, value: Any, lowest: float, highest: float) -> float:
    text = str(value).replace("−", "-")
    if key == "altitude" and isinstance(value, str):
        text = re.sub(r"^([1-8])[., ](\d\d\d)$", r"\1\2", text)  # metres come without millimetres
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not lowest <= number <= highest:
        raise HeliocastError(f"data.{key}={value} is not a number from {lowest:g} to {highest:g}.")
    if key == "scale" and abs(number) < 1 / highest:
        raise HeliocastError(f"data.scale={value} would leave nothing. Give a factor such as 1.02.")
    return number


def _default_name(path: str | None) -> str:
    if path is None:
        return "site"
    named = Path(path)
    while re.search(r"[*?]", named.name):
        named = named.parent
    return Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", named.name)).stem or "site"
