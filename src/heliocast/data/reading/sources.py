"""From the `data.*` keys, typed or in a site table, to validated sources."""

import math
import re
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from heliocast.core.clock import DAY, format_duration, parse_duration, require_timezone
from heliocast.core.errors import HeliocastError, did_you_mean, require_choice
from heliocast.core.sun import CLEAR_SKY_MODELS
from heliocast.data.reading.dates import DATE_ORDERS
from heliocast.data.reading.site_table import read_site_table
from heliocast.data.reading.source import OR_COARSER, Source
from heliocast.data.reading.units import UNITS, find_unit

DATA_KEYS = {
    "data.path": "a file, a folder or a glob (default: the demo data)",
    "data.latitude": "degrees north (default: from the file's header)",
    "data.longitude": "degrees east, so negative in the Americas (default: from the header)",
    "data.altitude": "metres above sea level (default: from the header, else looked up)",
    "data.timezone": "the zone of stamps without an offset: UTC, Europe/Berlin, UTC-06:00",
    "data.local_timezone": "the zone of local days and clock hours",
    "data.label": "the point of its interval that a stamp names: start, middle or end",
    "data.time": "the time column, or several as [date,time] (default: found)",
    "data.date_order": "dmy, mdy or ymd, where dates such as 01/02/2024 leave it open",
    "data.ghi": "the GHI column, by its name or a fragment of it (default: found)",
    "data.unit": f"the GHI column's unit: {', '.join(UNITS)}",
    "data.scale": "a calibration factor for GHI (default: 1)",
    "data.step": "average to this step, such as 15min or 1d",
    "data.clear_sky": "ineichen (default), bird, or a column of the file",
    "data.past": "further measured columns, as [dni,temp_air], or all the weather columns: all",
    "data.sites": "a CSV with a name column and columns named as these keys",
    "data.site": "the name to use from data.sites, or several as [a,b] (default: all)",
}
SOURCE_KEYS = tuple(key.removeprefix("data.") for key in DATA_KEYS if "site" not in key)
LABELS = ("start", "middle", "end")
RANGES = {
    "latitude": (-90, 90),
    "longitude": (-180, 180),
    "altitude": (-500, 9000),
    "scale": (1e-9, 1e9),
}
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
    """A source for each site that `data`, the `data.*` keys without their prefix, names."""
    typed = {key: value for key, value in data.items() if value not in (None, "", [])}
    for key in typed:
        if f"data.{key}" not in DATA_KEYS:
            raise HeliocastError(f"data.{key} is no key. {did_you_mean(f'data.{key}', DATA_KEYS)}")
    table, chosen = typed.pop("sites", None), as_names(typed.pop("site", ()))
    if table is not None:
        rows = read_site_table(Path(str(table)).expanduser(), SOURCE_KEYS)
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
    values = {key: _validated(key, value) for key, value in keys.items() if value is not None}
    return Source(name=name or _default_name(values.get("path")), **values)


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
    if key in RANGES:
        return _number(key, value)
    if key in ("time", "past"):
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
    if key == "path":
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


def _number(key: str, value: Any) -> float:
    lowest, highest = RANGES[key]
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
