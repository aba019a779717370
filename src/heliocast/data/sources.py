"""Turning the `data.*` and `pv.*` keys into a checked `Source` for each site.

The keys may come from the command line or from Python (both are called `typed` here), or from a
site table. Each value is checked and put into one standard form. No file of measurements is opened.
"""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from heliocast.core.clock import DAY, format_duration, parse_duration, require_timezone
from heliocast.core.errors import HeliocastError, did_you_mean, require_choice
from heliocast.core.files import as_path
from heliocast.core.plant import parse_plant
from heliocast.core.settings import parse_names, parse_number, validate
from heliocast.core.source import DATA_KEYS, OR_COARSER, SOURCE_KEYS, Source
from heliocast.core.sun import CLEAR_SKY_MODELS
from heliocast.data.demo import demo_keys
from heliocast.data.measurements.curtailment import parse_condition
from heliocast.data.site_table import PATH_KEYS, read_site_table
from heliocast.data.tables.long_tables import parse_where
from heliocast.data.tables.timestamps import DATE_ORDERS
from heliocast.data.tables.units import (
    IRRADIANCE_UNITS,
    METER_UNITS,
    UNITS,
    find_meter_unit,
    find_rare_unit,
    find_unit,
)

LABELS = ("start", "middle", "end")
CHOICES = {"label": LABELS, "date_order": DATE_ORDERS}
DURATION_KEYS = ("delay", "nwp_delay", "nwp_lead", "nwp_reset")
MAX_DURATION = 366 * DAY  # the limit of each of the `DURATION_KEYS`
# For these keys `[]` means "none", which is not their default. For other keys it means "not given".
EMPTY_LIST_KEYS = ("nwp_columns",)
# The keys that describe the column that is forecast.
TARGET_KEYS = ("ghi", "power", "unit", "scale", "counter")
MIN_SCALE = 1e-9  # the smallest magnitude of `data.scale`


def resolve_sources(data: Mapping[str, Any]) -> list[Source]:
    """A source for each site: those of a site table, the one that the keys describe, or the demo.

    Args:
        data: The `data.*` keys without their prefix, and under `pv` a mapping of the `pv.*` keys.
            They win over a site table's cells.
    """
    typed = {key: value for key, value in data.items() if _is_given(key, value)}
    plant_keys = _plant_keys(typed.pop("pv", {}))
    for key in typed:
        if f"data.{key}" not in DATA_KEYS:
            raise HeliocastError(f"data.{key} is no key. {did_you_mean(f'data.{key}', DATA_KEYS)}")
    typed |= plant_keys
    table = typed.pop("sites", None)
    site_names = as_names(typed.pop("site", ()))
    if table is not None:
        return _table_sources(str(table), site_names, typed)
    is_demo = typed.keys().isdisjoint({"path", "latitude", "longitude"})
    if len(site_names) > 1 or (site_names and is_demo):
        raise HeliocastError("data.site picks from a site table. Name one with data.sites.")
    if is_demo:
        return [make_source(demo_keys(typed), "demo")]
    return [make_source(typed, *site_names)]


def make_source(keys: Mapping[str, Any], name: str | None = None) -> Source:
    """One checked source from its keys alone: no site table and no demo data.

    Args:
        keys: `data.*` keys without their prefix, and `pv.*` keys with theirs.
        name: The site's name. Default: that of its file.
    """
    values = {}
    plant_keys = {}
    for key, value in keys.items():
        if value is None:
            continue
        if key.startswith("pv."):
            plant_keys[key.removeprefix("pv.")] = value
        else:
            values[key] = _parse_value(key, value)
    name = name or _name_from_path(values.get("path"))
    source = Source(name=name, pv=parse_plant(plant_keys), **values)
    require_one_target(source.ghi, source.power)
    return source


def require_one_target(ghi: object, power: object) -> None:
    """Refuse keys that name both a GHI column and a power column to forecast."""
    if ghi and power:
        raise HeliocastError(
            "data.ghi and data.power each name what to forecast. Give one of them. "
            "To use the irradiance as an input for the power, name it in data.past."
        )


def as_names(value: Any) -> tuple[str, ...]:
    """The names in a sequence, in text such as `[a,"b, c"]`, or in a single value."""
    if isinstance(value, str):
        return tuple(parse_names(value))
    if isinstance(value, Iterable):
        return tuple(map(str, value))
    return (str(value),)


def _is_given(key: str, value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) or key in EMPTY_LIST_KEYS
    if isinstance(value, str):
        return bool(value)
    return value is not None


def _plant_keys(keys: Any) -> dict[str, Any]:
    """The `pv.*` keys that are given, with their prefix."""
    if not isinstance(keys, Mapping):
        parse_plant(keys)  # raises the error that says how to describe a plant
    return {f"pv.{key}": value for key, value in keys.items() if value is not None}


def _table_sources(table: str, names: tuple[str, ...], typed: dict[str, Any]) -> list[Source]:
    """The sources of the sites with these names, or without names, of all the table's sites."""
    rows = read_site_table(as_path("data.sites", table))
    for name in names:
        if name not in rows:
            raise HeliocastError(f"data.site={name} is not in {table}. {did_you_mean(name, rows)}")
    return [_row_source(rows[name], typed, name) for name in dict.fromkeys(names or rows)]


def _row_source(row: dict[str, str], typed: dict[str, Any], name: str) -> Source:
    changes_target = ("power" in typed and "ghi" in row) or ("ghi" in typed and "power" in row)
    if changes_target:  # the row's unit and scale belong to another column of the file
        row = {key: cell for key, cell in row.items() if key not in TARGET_KEYS}
    try:
        return make_source(row | typed, name)
    except HeliocastError as error:
        raise HeliocastError(f"Site {name}: {error}") from error


def _parse_value(key: str, value: Any) -> Any:
    """The value of `data.<key>`, checked and in the form that a `Source` holds."""
    declared = SOURCE_KEYS[key]
    if declared.bounds:
        return _parse_number(key, value, declared.bounds)
    if declared.form == "flag":
        return validate(f"data.{key}", value, bool, text=str(value))
    if declared.many:
        names = tuple(dict.fromkeys(as_names(value)))
        if names or key in EMPTY_LIST_KEYS:
            return names
        return None
    if key == "power" and isinstance(value, list | tuple):
        return _as_list_text(value)
    if key == "step":
        return _parse_step(value)
    if key in DURATION_KEYS:
        return _parse_duration(key, value)
    return _parse_text(key, str(value))


def _as_list_text(names: Iterable[Any]) -> str:
    """The names as list text, such as `[a,"b, c"]`. It is the inverse of `parse_names`."""
    items = []
    for name in map(str, names):
        if re.search(r"""[,"']""", name):
            name = '"' + name.replace('"', '""') + '"'
        items.append(name)
    return f"[{','.join(items)}]"


def _parse_number(key: str, value: Any, bounds: tuple[float, float]) -> float:
    text = str(value)
    if key == "altitude" and isinstance(value, str):
        # Nobody gives an altitude to the millimetre, so 1.200 and 1,200 are both 1200 m.
        text = re.sub(r"^([1-8])[., ](\d\d\d)$", r"\1\2", text)
    number = parse_number(f"data.{key}", value, bounds, text)
    if key == "scale" and abs(number) < MIN_SCALE:
        raise HeliocastError(f"data.scale={value} would leave nothing. Give a factor such as 1.02.")
    return number


def _parse_duration(key: str, value: Any) -> str:
    duration = parse_duration(value, f"data.{key}", zero=True)
    if duration > MAX_DURATION:
        raise HeliocastError(
            f"data.{key}={value} is beyond the limit of {format_duration(MAX_DURATION)}. "
            "Check its number and its unit."
        )
    return format_duration(duration) if duration else "0min"


def _parse_step(value: Any) -> str:
    """A step such as `15min`, or `15min+` where a coarser one will do."""
    duration = value
    suffix = ""
    if isinstance(value, str) and value.endswith(OR_COARSER):
        duration = value.removesuffix(OR_COARSER)
        suffix = OR_COARSER
    step = parse_duration(duration, "data.step")
    if DAY % step:
        raise HeliocastError(
            f"data.step={value} does not divide a day. Use one such as 15min, 1h or 1d."
        )
    return format_duration(step) + suffix


def _parse_text(key: str, text: str) -> str:
    """Paths become absolute, and zones, choices and units get their standard spelling."""
    full_key = f"data.{key}"
    if key in PATH_KEYS:
        return str(as_path(full_key, text).absolute())
    if key.endswith("timezone"):
        if text.upper() in ("UTC", "GMT", "Z"):
            text = "UTC"
        require_timezone(text, full_key)
    elif key in CHOICES:
        text = text.lower()
        require_choice(full_key, text, CHOICES[key])
    elif key == "clear_sky" and text.lower() in CLEAR_SKY_MODELS:
        text = text.lower()
    elif key.endswith("unit"):
        text = find_unit(text) or find_meter_unit(text) or find_rare_unit(text) or text
        units = IRRADIANCE_UNITS + METER_UNITS if key == "unit" else UNITS
        require_choice(full_key, text, units)
    elif key == "curtailed":
        parse_condition(text)
    elif key.endswith("where"):
        parse_where(text, full_key)
    return text


def _name_from_path(path: str | None) -> str:
    """A site's default name: its file's without the extensions, or for a glob, its folder's."""
    if path is None:
        return "site"
    place = Path(path)
    while re.search(r"[*?]", place.name):
        place = place.parent
    unpacked = re.sub(r"\.(gz|bz2|xz|zip)$", "", place.name)
    return Path(unpacked).stem or "site"
