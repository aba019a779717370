"""Rows with more or fewer cells than their header."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, quote
from heliocast.data.reading.table import Row, is_data, kind

MAX_MISFIT_SHARE = 0.01
MAX_COMPARISONS = 50
OTHER_KIND = 10.0  # as far apart as numbers that differ by 20,000


def fit_rows(
    rows: dict[int, Row],
    row_at: Callable[[int], Row],
    width: int,
    last_needed: int | None,
    total: int,
    findings: Findings,
) -> dict[int, Row]:
    """The rows that lack only their last cells or have empty ones to spare, with `width` cells.

    The others are dropped, or refused if they are many.

    Args:
        rows: By line number. `row_at` gives the cells of any line.
        last_needed: The last column that is read. None if the cells are separated by blanks, where
            one that is left out always moves its neighbours.
        total: The number of all rows.
    """
    data = {line: row for line, row in rows.items() if is_data(row)}
    short = defaultdict(list)
    for line, row in data.items():
        if len(row) < width and "number" in map(kind, row):
            short[len(row)].append(line)
    misfits = {line for line, row in data.items() if any(row[width:])}
    for lines in short.values():
        beside = ((line, other) for line in lines for other in (line - 1, line + 1))
        whole = [(line, other) for line, other in beside if other not in rows][:MAX_COMPARISONS]
        pairs = [(rows[line], row_at(other)) for line, other in whole]
        if last_needed is None or _have_moved(pairs, last_needed):
            misfits.update(lines)
        elif pairs:
            findings.count("rows without their last cells kept", len(lines))
    if len(misfits) > max(1, MAX_MISFIT_SHARE * total) or len(misfits) == total:
        raise HeliocastError(
            f"{len(misfits):,} rows do not have the header's {width} columns, such as line "
            f"{min(misfits)}: {quote(','.join(rows[min(misfits)]))}. If commas mark both decimals "
            "and columns, save the file with semicolons; if the columns change, put a new header "
            "above that line."
        )
    findings.drop_lines("with the wrong number of cells", sorted(misfits))
    return {line: (row + [""] * width)[:width] for line, row in rows.items() if line not in misfits}


def _have_moved(pairs: list[tuple[Row, Row]], last_needed: int) -> bool:
    """Whether short rows are more like their whole neighbours if the gap is in their middle."""
    extra = [
        [
            # A tie is no proof that a number is in its place.
            _distance(cell, moved) - _distance(cell, own) - 1e-9 * (kind(cell) == "number")
            for cell, own, moved in zip(row, whole, whole[len(whole) - len(row) :], strict=False)
        ]
        for row, whole in pairs
        if len(whole) > len(row) and is_data(whole)
    ]
    if not extra:
        return False
    from_each_cell_on = np.sum(extra, axis=0)[::-1].cumsum()[::-1]
    return bool((from_each_cell_on[: last_needed + 1] < 0).any())


def _distance(cell: str, other: str) -> float:
    kinds = {kind(cell), kind(other)}
    if kinds == {"number"}:
        with suppress(ValueError):
            gap = float(cell.replace(",", ".")) - float(other.replace(",", "."))
            return min(float(np.log1p(abs(gap))), OTHER_KIND)
    if kind(cell) == "empty":
        return 0.0
    return OTHER_KIND if len(kinds - {"empty"}) > 1 else float(cell != other) * (len(kinds) ** 2)
