"""From the `data.*` keys, typed or in a site table, to validated sources."""

import math
import re
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from heliocast.core.clock import DAY, format_duration, parse_duration, require_timezone
from heliocast.core.errors import HeliocastError, did_you_mean, require_choice
from heliocast.core.plant import PV_KEYS, parse_plant
from heliocast.core.source import DATA_KEYS, OR_COARSER, SOURCE_KEYS, Source
from heliocast.core.sun import CLEAR_SKY_MODELS
from heliocast.data.reading.dates import DATE_ORDERS
from heliocast.data.reading.site_table import read_site_table
from heliocast.data.reading.units import UNITS, find_unit

LABELS = ("start", "middle", "end")
DEMO_FILE = "system_50_ac_power_2_full_DST_psm3.parquet"
DEMO_KEYS = {
    "latitude": 39.74,
    "longitude": -105.18,
    "local_timezone": "Etc/GMT+7",
    "label": "middle",
    "time": "index",
    "ghi": "ghi",
}


def resolve_sources(data: Mapping[str, Any]) -> list[Source]:
    """A source for each site that `data` names.

    It holds the `data.*` keys without their prefix, and under `pv` a mapping of the `pv.*` keys.
    """
    typed = {key: value for key, value in data.items() if value not in (None, "", [])}
    plant = {f"pv.{key}": value for key, value in typed.pop("pv", {}).items() if value is not None}
    for key in typed:
        if f"data.{key}" not in DATA_KEYS:
            raise HeliocastError(f"data.{key} is no key. {did_you_mean(f'data.{key}', DATA_KEYS)}")
    typed |= plant
    table, chosen = typed.pop("sites", None), as_names(typed.pop("site", ()))
    if table is not None:
        rows = read_site_table(Path(str(table)).expanduser(), [*SOURCE_KEYS, *PV_KEYS])
        for name in chosen:
            if name not in rows:
                raise HeliocastError(
                    f"data.site={name} is not in {table}. {did_you_mean(name, rows)}"
                )
        return [_table_source(rows[name], typed, name) for name in dict.fromkeys(chosen or rows)]
    if len(chosen) > 1 or (chosen and "path" not in typed):
        raise HeliocastError("data.site picks from a site table. Name one with data.sites.")
    if typed.keys().isdisjoint({"path", "latitude", "longitude"}):
        return [make_source(DEMO_KEYS | {"path": demo_path()} | typed, "demo")]
    return [make_source(typed, *chosen)]


def make_source(keys: Mapping[str, Any], name: str | None = None) -> Source:
    """One validated source from its keys alone: no site table and no demo data."""
    given = {key: value for key, value in keys.items() if value is not None}
    plant = {key.removeprefix("pv."): given.pop(key) for key in keys if key in given and "." in key}
    values = {key: _validated(key, value) for key, value in given.items()}
    return Source(name=name or _default_name(values.get("path")), pv=parse_plant(plant), **values)


def _table_source(row: dict[str, str], typed: dict[str, Any], name: str) -> Source:
    try:
        return make_source(row | typed, name)
    except HeliocastError as error:
        raise HeliocastError(f"Site {name}: {error}") from error


def demo_path() -> Path:
    """The demo file, which pvanalytics ships. Importing that package would take seconds."""
    package = find_spec("pvanalytics")
    if package is None or package.origin is None:
        raise HeliocastError("The demo data needs pvanalytics. Install it, or give data.path.")
    return Path(package.origin).parent / "data" / DEMO_FILE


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
        require_choice(f"data.{key}", str(value).lower(), ("true", "false"))
        return str(value).lower() == "true"
    if SOURCE_KEYS[key].many:
        return tuple(dict.fromkeys(as_names(value))) or None
    if key == "step":
        loose = isinstance(value, str) and value.endswith(OR_COARSER)
        step = parse_duration(value[:-1] if loose else value, "data.step")
        if DAY % step:
            raise HeliocastError(
                f"data.step={value} does not divide a day. Use one such as 15min, 1h or 1d."
            )
        return format_duration(step) + OR_COARSER * loose
    text = str(value)
    if key in ("path", "nwp"):
        return str(Path(text).expanduser().absolute())
    if key in ("timezone", "local_timezone"):
        text = "UTC" if text.upper() in ("UTC", "GMT", "Z") else text
        require_timezone(text, f"data.{key}")
    elif key == "label":
        text = text.lower()
        require_choice("data.label", text, LABELS)
    elif key == "date_order":
        text = text.lower()
        require_choice("data.date_order", text, DATE_ORDERS)
    elif key == "clear_sky" and text.lower() in CLEAR_SKY_MODELS:
        text = text.lower()
    elif key == "unit":
        text = find_unit(text) or text
        require_choice("data.unit", text, UNITS)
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
    return number


def _default_name(path: str | None) -> str:
    if path is None:
        return "site"
    named = Path(path)
    while re.search(r"[*?]", named.name):
        named = named.parent
    return Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", named.name)).stem or "site"
