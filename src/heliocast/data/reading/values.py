"""From a table's other columns to numbers, or to the text of categories and flags."""

from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import MAX_DROPPED_SHARE, Findings, listing, quote
from heliocast.data.layout import Layout
from heliocast.data.reading.numbers import is_missing, parse_numbers, without_missing_codes

PAST = "past:"  # keeps the user's names apart from ours


def read_values(
    cells: dict[str, pd.Series], target: str, trained: Layout | None, findings: Findings
) -> tuple[pd.DataFrame, str | None]:
    """The values, and the decimal mark that they showed. `target` is `ghi` or `power`."""
    values: dict[str, Any] = {}
    decimal, categories = (trained.decimal, trained.categories) if trained else (None, None)
    for key, column in cells.items():
        numbers, unreadable, decimal = parse_numbers(column, decimal)
        wordy = unreadable.sum() > np.isfinite(numbers).sum()
        name = target if key == "value" else key.removeprefix(PAST)
        if key == "flag" or (
            key.startswith(PAST) and (wordy if categories is None else name in categories)
        ):
            texts = column.astype("str").fillna("").str.strip()
            values[key] = texts.mask(is_missing(texts)).array
            continue
        # A live forecast goes on without a further input, whatever has become of it.
        needed = key == "value" or trained is None
        values[key] = _checked(column, numbers, unreadable, name, needed, findings)
    return pd.DataFrame(values, copy=False), decimal


def read_numbers(cells: pd.Series, name: str, findings: Findings) -> np.ndarray:
    """Floats, with NaN for empty cells, words and codes such as -999. Garbled ones are refused."""
    numbers, unreadable, _ = parse_numbers(cells)
    return _checked(cells, numbers, unreadable, name, True, findings)


def _checked(
    cells: pd.Series,
    numbers: np.ndarray,
    unreadable: np.ndarray,
    name: str,
    needed: bool,
    findings: Findings,
) -> np.ndarray:
    words = cells[unreadable].astype("str")
    misread = words[words.str.contains(r"\d")]
    if needed and len(misread) > max(1, MAX_DROPPED_SHARE * np.isfinite(numbers).sum()):
        raise HeliocastError(
            f"The {name} column holds {len(misread):,} cells that are no numbers, such as "
            f"{quote(misread.iloc[0])} in line {misread.index[0]}. "
            "Fix them, or choose another column."
        )
    if len(misread):
        findings.warn(
            f"Cells of {name} that are no numbers, such as {quote(misread.iloc[0])}, are read as "
            f"missing: line {listing(map(str, misread.index), 5)}."
        )
    values = without_missing_codes(numbers)
    coded = np.isnan(values).sum() - np.isnan(numbers).sum()
    findings.count(f"missing-value codes in {name} read as missing", coded)
    findings.count(f"cells of text in {name} read as missing", unreadable.sum())
    return values
