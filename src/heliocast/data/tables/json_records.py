"""Finding the tables in a JSON file, however deeply they are nested.

`json_tables` knows lists of records, lists of rows, columns as lists, values by their timestamps,
values by the seconds since a start, and a record on each line.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple, TypeGuard

import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings
from heliocast.data.tables.files import require_few_columns
from heliocast.data.tables.table import Row, Table, frame_table, kind

MAX_DEPTH = 12  # levels of nesting
MIN_UNIX_TIME_DIGITS = 9
START_KEY = re.compile(r"(start|begin|from)_?(time|date)?", re.IGNORECASE)


class FoundTable(NamedTuple):
    """Rows, the keys that lead to them, and the objects that they lie in, outermost first."""

    path: tuple[str, ...]
    rows: pd.DataFrame
    around: list[dict]


def json_tables(text: bytes, findings: Findings) -> list[Table]:
    """Every table in the text, longest first. The plain values around it are its preamble."""
    root = _parse(text.decode(errors="replace"), findings)
    alike: dict[tuple, list[FoundTable]] = defaultdict(list)
    for path, rows, around in _find_tables(root, (), []):
        # Open-Meteo's `hourly` and `minutely_15` have the same columns, but are not one table.
        own_units = [key for key in path if around and f"{key}_units" in around[0]]
        alike[len(path), frozenset(rows), *own_units].append(FoundTable(path, rows, around))
    groups = sorted(alike.values(), key=lambda group: -sum(len(found.rows) for found in group))
    return [_table(group) for group in groups]


def _parse(text: str, findings: Findings) -> Any:
    """The JSON as one value, or else as a value on each line, dropping the damaged lines."""
    # An escaped surrogate is half a character, which cannot be encoded, so it is replaced.
    text = re.sub(r"(?i)\\ud[89a-f][\da-f]{2}", r"\\ufffd", text)
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError) as error:
        cause = error
    records = []
    damaged = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if line.strip():
                records.append(json.loads(line.rstrip(", "), parse_int=float))
        except (ValueError, RecursionError):
            damaged.append(number)
    if len(damaged) > len(records) or not all(isinstance(each, dict | list) for each in records):
        raise HeliocastError(f"The JSON is damaged or cut short: {cause}. Export it again.")
    findings.drop_lines("that are not valid JSON", damaged, len(records) + len(damaged))
    return records


def _find_tables(node: Any, path: tuple[str, ...], around: list[dict]) -> Iterator[FoundTable]:
    """The node itself if it is a table, or else the tables inside it."""
    if not node or not isinstance(node, dict | list) or len(path) > MAX_DEPTH:
        return
    if isinstance(node, dict):
        rows = _by_seconds_from_start(node, path, around)
        if rows is None:
            rows = _object_as_table(node)
        around = [*around, node]
        children: Iterable[tuple[str, Any]] = node.items()
    else:
        rows = _list_as_table(node, path)
        children = (("", child) for child in node)
    if rows is not None and not rows.empty:
        yield FoundTable(path, rows, around)
        return
    for key, child in children:
        yield from _find_tables(child, (*path, key), around)


def _by_seconds_from_start(
    node: dict, path: tuple[str, ...], around: list[dict]
) -> pd.DataFrame | None:
    """Values by the seconds since a `Start` that an object around them gives. Otherwise None."""
    if not all(key.isdecimal() and len(key) < MIN_UNIX_TIME_DIGITS for key in node):
        return None
    facts = _plain_values(around)
    starts = [text for key, text in facts.items() if START_KEY.fullmatch(key)]
    if not starts or not _is_row(list(node.values())):
        return None
    try:
        start = datetime.fromisoformat(starts[-1])
        times = [(start + timedelta(seconds=int(key))).isoformat() for key in node]
    except (ValueError, OverflowError):
        return None
    name = next((key for key in reversed(path) if key and key.lower() != "values"), "value")
    if unit := facts.get("Unit") or facts.get("unit"):
        name += f" [{unit}]"
    return pd.DataFrame({"time": times, name: list(node.values())}).sort_values("time")


def _object_as_table(node: dict) -> pd.DataFrame | None:
    """Values by their timestamps, names with rows, or columns as lists. Otherwise None."""
    if _is_dated(node):
        records = [each if isinstance(each, dict) else {"value": each} for each in node.values()]
        return _frame(
            [{"time": time} | _flattened(each) for time, each in zip(node, records, strict=True)]
        )
    if all(isinstance(each, dict) and _is_dated(each) for each in node.values()):
        return pd.DataFrame(node).rename_axis("time").reset_index()
    names = node.get("columns")
    rows = node.get("data", node.get("values"))
    if _is_row(names) and isinstance(rows, list) and all(map(_is_row, rows)):
        records = [dict(zip(map(str, names), row, strict=False)) for row in rows]
        times = node["index"] if _is_row(node.get("index")) else []
        for record, time in zip(records, times, strict=False):
            record.setdefault("time", time)
        return _frame(records)
    lists = {key: each for key, each in node.items() if _is_row(each)}
    longest = max(map(len, lists.values()), default=0)
    columns = {key: each for key, each in lists.items() if len(each) == longest}
    return pd.DataFrame(columns) if len(columns) > 1 else None


def _list_as_table(node: list, path: tuple[str, ...]) -> pd.DataFrame | None:
    """A list of rows or of records. It is None for a list of pages that each hold a table."""
    if all(map(_is_row, node)):
        if all(isinstance(cell, str) and kind(cell) == "text" for cell in node[0]):
            names, *rows = node
        else:
            names = [f"column{n + 1}" for n in range(len(node[0]))]
            rows = node
        return _frame([dict(zip(names, row, strict=False)) for row in rows])
    records = [each for each in node if isinstance(each, dict)]
    inner_tables = _find_tables(records[0], (*path, ""), []) if records else []
    if any(len(found.rows) > 1 and _has_dates(found.rows) for found in inner_tables):
        return None
    return _frame([_flattened(each) for each in records])


def _frame(records: list[dict]) -> pd.DataFrame:
    require_few_columns(len({key for each in records for key in each}))
    return pd.DataFrame(records)


def _is_row(node: Any) -> TypeGuard[list[Any]]:
    """Whether this is a list of plain values."""
    if not isinstance(node, list) or not node:
        return False
    return not any(isinstance(each, dict | list) for each in node)


def _is_date(value: Any) -> bool:
    """A timestamp as text, or a number large enough to be Unix time."""
    text = str(value).removesuffix(".0")
    return kind(text) == "timestamp" or (text.isdigit() and len(text) >= MIN_UNIX_TIME_DIGITS)


def _is_dated(node: dict) -> bool:
    return bool(node) and all(map(_is_date, list(node)[:3]))


def _has_dates(rows: pd.DataFrame) -> bool:
    return any(map(_is_date, rows.iloc[0]))


def _flattened(record: dict, prefix: str = "") -> dict[str, Any]:
    """`{"ac": {"power": 1}}` gives the column `ac.power`."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < MAX_DEPTH:
            flat |= _flattened(value, f"{prefix}{key}.")
        elif not isinstance(value, dict | list):
            flat[prefix + key] = value
    return flat


def _table(group: list[FoundTable]) -> Table:
    """Join tables that have the same columns.

    A value that tells them apart, such as a meter's name, becomes a column.
    """
    path, _, around = group[0]
    facts = [
        _plain_values(objects) | {"series": ".".join(filter(None, keys))}
        for keys, _, objects in group
    ]
    differing = {key for each in facts for key in each if each[key] != facts[0].get(key)}
    require_few_columns(len(differing))
    parts = [
        rows.assign(**{key: own.get(key) for key in sorted(differing - set(rows))})
        for (_, rows, _), own in zip(group, facts, strict=True)
    ]
    table = frame_table(pd.concat(parts, ignore_index=True))
    preamble = [[key, text] for key, text in facts[0].items() if key not in differing]
    return replace(table, preamble=preamble, units=[_units(table.names, path, around)])


def _plain_values(objects: list[dict]) -> dict[str, str]:
    """The objects' values that are neither lists nor objects, as text."""
    return {
        key: str(value).removesuffix(".0")
        for each in objects
        for key, value in each.items()
        if value is not None and not isinstance(value, dict | list)
    }


def _units(names: list[str], path: tuple[str, ...], around: list[dict]) -> Row:
    """From `hourly_units` beside `hourly`, a mapping `units`, or the `unit` of a `value`."""
    units: dict[str, Any] = {}
    for each in around:
        for key in ("unit", "units", *(f"{name}_units" for name in path)):
            if key in each:
                units |= each[key] if isinstance(each[key], dict) else {"value": each[key]}
    return [f"({units[name]})" if name in units else "" for name in names]
