"""From a table's other columns to numbers, or to the text of categories and flags."""

from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, quote
from heliocast.data.layout import Layout
from heliocast.data.reading.numbers import is_missing, parse_numbers, without_missing_codes

UNREADABLE_SHARE = 0.05
PAST = "past:"  # keeps the user's names apart from ours


def read_values(
    cells: dict[str, pd.Series], trained: Layout | None, findings: Findings
) -> tuple[pd.DataFrame, str | None]:
    """The values, and the decimal mark that they showed."""
    values: dict[str, Any] = {}
    decimal, categories = (trained.decimal, trained.categories) if trained else (None, None)
    for key, column in cells.items():
        numbers, unreadable, decimal = parse_numbers(column, decimal)
        wordy = unreadable.sum() > np.isfinite(numbers).sum()
        name = "ghi" if key == "value" else key.removeprefix(PAST)
        if key == "flag" or (
            key.startswith(PAST) and (wordy if categories is None else name in categories)
        ):
            texts = column.astype("str").fillna("").str.strip()
            values[key] = texts.mask(is_missing(texts)).array
            continue
        words = column[unreadable].astype("str")
        misread = words[words.str.contains(r"\d")]
        if len(misread) > max(1, UNREADABLE_SHARE * np.isfinite(numbers).sum()):
            setting = "past" if key.startswith(PAST) else name
            raise HeliocastError(
                f"The {name} column holds {len(misread):,} cells that are no numbers, such as "
                f"{quote(misread.iloc[0])} in row {misread.index[0]}. "
                f"Mend them, or choose another column with data.{setting}."
            )
        values[key] = without_missing_codes(numbers)
        coded = np.isnan(values[key]).sum() - np.isnan(numbers).sum()
        findings.count(f"missing-value codes in {name} read as missing", coded)
        findings.count(f"cells of text in {name} read as missing", unreadable.sum())
    return pd.DataFrame(values, copy=False), decimal
