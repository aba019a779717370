"""Long tables, which hold several series, such as sensors or meters, in different rows.

`keep_rows` picks the series that `data.where` names. `require_one_series` refuses a table that
still mixes several, since their values would be read as one sensor's.
"""

import re

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import listing, quote
from heliocast.data.tables.columns import find_named
from heliocast.data.tables.table import NoRowsError, Table, kind
from heliocast.data.tables.vocabulary import is_identifier_name, is_unit_name

MAX_IDENTIFIERS = 4  # the most columns that are tested for naming each row's series
# The rest decide whether two sets of rows are different series that cover the same time.
MIN_SERIES_ROWS = 5
MIN_DIFFERING_SHARE = 0.25  # this share of one's values must differ from the other's nearest row
SAME_TIME_STEPS = 0.25  # rows that are at most this fraction of a step apart are at the same time
MIN_COINCIDING_SHARE = 0.8  # the share of one's rows that are at the same time as the other's
MIN_TURNS_PER_ROW = 0.1  # or else, how often the rows must alternate between the two


def parse_where(text: str, key: str = "data.where") -> list[tuple[str, str]]:
    """The columns and values of `COLUMN=VALUE`, or of several joined by commas."""
    conditions = [each.partition("=") for each in re.split(r"[,;](?=[^,;=]+=)", text)]
    if not all(column.strip() and value.strip() for column, _, value in conditions):
        raise HeliocastError(
            f"{key}={text} does not name a column and a value. "
            f"Write it as {key}=entity_id=sensor.roof."
        )
    return [(column.strip(), value.strip()) for column, _, value in conditions]


def where_columns(table: Table, where: str | None) -> dict[int, str]:
    """The value that `data.where` asks for in each column, by the column's position."""
    conditions = parse_where(where) if where else []
    return {find_named(table, column, table.keys.where): value for column, value in conditions}


def keep_rows(
    table: Table, cells: dict[int, pd.Series], wanted: dict[int, str]
) -> dict[int, pd.Series]:
    """The rows that have the `wanted` values. Letter case counts only where it tells two apart."""
    for column, value in wanted.items():
        texts = _texts(cells[column])
        rows = texts == value
        if not rows.any():
            rows = texts.str.casefold() == value.casefold().removesuffix(".0")
        if not rows.any():
            found = listing(map(quote, texts[texts != ""].unique()), 10)
            raise NoRowsError(
                cause=f"No row has {quote(value)} in the column {quote(table.names[column])}. "
                f"Choose one of its values with {table.keys.where}: {found}."
            )
        cells = {n: each[rows.to_numpy()] for n, each in cells.items()}
    return cells


def label_columns(table: Table, used: set[int]) -> list[int]:
    """The unused columns that could name each row's series or unit, likeliest first."""
    free = [n for n in range(len(table.names)) if n not in used and table.cells(n)]
    named = [n for n in free if is_identifier_name(table.names[n]) or is_unit_name(table.names[n])]
    texts = [n for n in free if n not in named and kind(table.cells(n)[0]) == "text"]
    return [*named, *texts][:MAX_IDENTIFIERS]


def unit_in_rows(table: Table, labels: dict[int, pd.Series]) -> str:
    """The text of a column `unit`, which must be the same in all rows."""
    for column, cells in labels.items():
        if is_unit_name(table.names[column]):
            units = [unit for unit in _texts(cells).unique() if unit]
            if len(units) > 1:
                raise _several_series_error(table.names[column], units)
            return "".join(units)
    return ""


def require_one_series(
    table: Table, labels: dict[int, pd.Series], instants: np.ndarray, values: pd.Series
) -> None:
    """Refuse a table in which a column tells apart series that run at the same time.

    Args:
        labels: The cells of the `label_columns`.
        instants, values: Each row's time and measured cell.
    """
    seconds = instants.astype("datetime64[s]").astype(float)
    for column, cells in labels.items():
        codes, names = pd.factorize(_texts(cells))
        counts = np.where(names != "", np.bincount(codes), 0)
        commonest = np.argsort(-counts, kind="stable")
        if len(names) < 2 or counts[commonest[1]] < MIN_SERIES_ROWS:
            continue
        first = _in_time_order(codes == commonest[0], seconds)
        second = _in_time_order(codes == commonest[1], seconds)
        if _run_together(first, second, seconds, values, is_identifier_name(table.names[column])):
            found = [names[code] for code in commonest if counts[code]]
            raise _several_series_error(table.names[column], found)


def _in_time_order(chosen: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(chosen)
    return rows[np.argsort(seconds[rows], kind="stable")]


def _run_together(
    first: np.ndarray, second: np.ndarray, seconds: np.ndarray, values: pd.Series, has_ids: bool
) -> bool:
    """Whether two sets of rows are different series that cover the same time.

    A status such as "cloudy" also alternates with others, but never has a row at the same time as
    they do. So rows that only alternate count as series only if the table `has_ids` for them.
    """
    places = np.searchsorted(seconds[first], seconds[second])
    neighbours = first[np.stack([places - 1, places]).clip(0, len(first) - 1)]
    gaps = np.abs(seconds[neighbours] - seconds[second])
    nearest = np.take_along_axis(neighbours, gaps.argmin(axis=0)[None], axis=0)[0]
    differs = _texts(values.iloc[second]).to_numpy() != _texts(values.iloc[nearest]).to_numpy()
    if differs.mean() <= MIN_DIFFERING_SHARE:
        return False
    step = np.median(np.diff(seconds[first]))
    coincide = (gaps.min(axis=0) <= SAME_TIME_STEPS * step).mean() > MIN_COINCIDING_SHARE
    turns = len(np.unique(places))
    take_turns = turns >= MIN_SERIES_ROWS and turns > MIN_TURNS_PER_ROW * len(second)
    return bool(coincide or (take_turns and has_ids))


def _several_series_error(column: str, values: list[str]) -> HeliocastError:
    return HeliocastError(
        f"The table holds several series, told apart by the column {quote(column)}: "
        f"{listing(map(quote, values), 10)}. "
        f"Keep one with data.where, as in {quote(f'data.where={column}={values[0]}')}, "
        f"or add up several meters with {quote(f'data.where={column}=[a,b]')}."
    )


def _texts(cells: pd.Series) -> pd.Series:
    texts = cells.astype("str").fillna("").str.strip()
    return texts.str.removesuffix(".0") if pd.api.types.is_float_dtype(cells) else texts
