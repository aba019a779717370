"""JSON as tables: lists of records or of rows, columns as lists, or values by their timestamps."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeGuard

import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings
from heliocast.data.tables.files import require_few_columns
from heliocast.data.tables.table import Row, Table, frame_table, kind

MAX_DEPTH = 12
# A table's path of keys, its rows, and the objects that it lies in, outermost first.
Found = tuple[tuple[str, ...], pd.DataFrame, list[dict]]


def json_tables(text: bytes, findings: Findings) -> list[Table]:
    """Every table in the text, longest first. The plain values around it are its preamble."""
    alike: dict[tuple, list[Found]] = defaultdict(list)
    for path, rows, around in _search(_parse(text.decode(errors="replace"), findings), (), []):
        own_units = [key for key in path if around and f"{key}_units" in around[0]]
        alike[len(path), frozenset(rows), *own_units].append((path, rows, around))
    groups = sorted(alike.values(), key=lambda group: -sum(len(rows) for _, rows, _ in group))
    return [_table(group) for group in groups]


def _parse(text: str, findings: Findings) -> Any:
    """One value, or a value on each line, where a damaged line costs only itself."""
    text = re.sub(r"(?i)\\ud[89a-f][\da-f]{2}", r"\\ufffd", text)  # half a character is no text
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError) as error:
        cause = error
    records, damaged = [], []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            records += [json.loads(line.rstrip(", "), parse_int=float)] if line.strip() else []
        except (ValueError, RecursionError):
            damaged.append(number)
    if len(damaged) > len(records) or not all(isinstance(each, dict | list) for each in records):
        raise HeliocastError(f"The JSON is damaged or cut short: {cause}. Export it again.")
    findings.drop_lines("that are not valid JSON", damaged, len(records) + len(damaged))
    return records


def _search(node: Any, path: tuple[str, ...], around: list[dict]) -> Iterator[Found]:
    if not node or not isinstance(node, dict | list) or len(path) > MAX_DEPTH:
        return
    rows = _from_object(node) if isinstance(node, dict) else _from_list(node, path)
    if rows is not None and not rows.empty:
        yield path, rows, [*around, node] if isinstance(node, dict) else around
    elif isinstance(node, dict):
        for key, child in node.items():
            yield from _search(child, (*path, key), [*around, node])
    else:
        for child in node:
            yield from _search(child, (*path, ""), around)


def _from_object(node: dict) -> pd.DataFrame | None:
    if _is_dated(node):
        records = [each if isinstance(each, dict) else {"value": each} for each in node.values()]
        return _frame(
            [{"time": time} | _flat(each) for time, each in zip(node, records, strict=True)]
        )
    if all(isinstance(each, dict) and _is_dated(each) for each in node.values()):
        return pd.DataFrame(node).rename_axis("time").reset_index()
    names, rows = node.get("columns"), node.get("data", node.get("values"))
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


def _from_list(node: list, path: tuple[str, ...]) -> pd.DataFrame | None:
    if all(map(_is_row, node)):
        named = all(isinstance(cell, str) and kind(cell) == "text" for cell in node[0])
        names = node[0] if named else [f"column{n + 1}" for n in range(len(node[0]))]
        return _frame([dict(zip(names, row, strict=False)) for row in node[named:]])
    records = [each for each in node if isinstance(each, dict)]
    holds_table = records and any(
        len(rows) > 1 and _has_dates(rows) for _, rows, _ in _search(records[0], (*path, ""), [])
    )
    return None if holds_table else _frame([_flat(each) for each in records])


def _frame(records: list[dict]) -> pd.DataFrame:
    require_few_columns(len({key for each in records for key in each}))
    return pd.DataFrame(records)


def _is_row(node: Any) -> TypeGuard[list[Any]]:
    nested = (isinstance(each, dict | list) for each in node) if isinstance(node, list) else [True]
    return bool(node) and not any(nested)


def _is_date(value: Any) -> bool:
    """A timestamp as text, or a number large enough to be Unix time."""
    text = str(value).removesuffix(".0")
    return kind(text) == "timestamp" or (text.isdigit() and len(text) >= 9)


def _is_dated(node: dict) -> bool:
    return bool(node) and all(map(_is_date, list(node)[:3]))


def _has_dates(rows: pd.DataFrame) -> bool:
    return any(map(_is_date, rows.iloc[0]))


def _flat(record: dict, prefix: str = "") -> dict[str, Any]:
    """`{"ac": {"power": 1}}` gives the column `ac.power`."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < MAX_DEPTH:
            flat |= _flat(value, f"{prefix}{key}.")
        elif not isinstance(value, dict | list):
            flat[prefix + key] = value
    return flat


def _table(group: list[Found]) -> Table:
    """Like tables are joined. What tells them apart, as a meter's name, is a column."""
    path, _, around = group[0]
    facts = [
        _facts(objects) | {"series": ".".join(filter(None, keys))} for keys, _, objects in group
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


def _facts(objects: list[dict]) -> dict[str, str]:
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
