"""`data.curtailed`: the rows in which a full battery or an export rule held the plant back.

The key names a column that is true in those rows, or a comparison such as `soc>=99`.
"""

import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import quote
from heliocast.data.tables.numbers import is_missing, parse_numbers

COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
    "=": operator.eq,
}
TRUE_WORDS = ("true", "yes", "on", "y", "x", "wahr", "ja")
FALSE_WORDS = ("false", "no", "off", "n", "falsch", "nein")
UNKNOWN_WORDS = ("unknown", "unavailable")
EXAMPLE = "as in 'data.curtailed=soc>=99', with the quotes"


class Condition(NamedTuple):
    """A column, and the sign and the value that it is compared with, if any."""

    column: str
    sign: str = ""
    value: str = ""

    def holds(self, cells: pd.Series) -> pd.Series:
        """1 where the column's cells meet the condition, 0 where not, and NaN where unknown."""
        texts = cells.astype("str").fillna("").str.strip().str.lower()
        is_unknown = is_missing(texts) | texts.isin(UNKNOWN_WORDS).to_numpy()
        threshold = _as_number(self.value)
        if self.sign and np.isnan(threshold):
            met = COMPARISONS[self.sign](texts, self.value.lower()).to_numpy(bool)
        else:
            texts = texts.mask(texts.isin(TRUE_WORDS), "1").mask(texts.isin(FALSE_WORDS), "0")
            numbers, unreadable, _ = parse_numbers(texts.str.rstrip("% ").mask(is_unknown, ""))
            if unreadable.sum() > np.isfinite(numbers).sum():
                example = texts[unreadable].iloc[0]
                setting = f"data.curtailed={self.column}={example}"
                raise HeliocastError(
                    f"The column {quote(self.column)} holds text such as {quote(example)}. Say "
                    f"which text means curtailed: {quote(setting)}."
                )
            is_unknown = np.isnan(numbers)
            met = COMPARISONS[self.sign](numbers, threshold) if self.sign else numbers != 0
        return pd.Series(np.where(is_unknown, np.nan, met), cells.index)


def parse_condition(text: str) -> Condition:
    """The value of `data.curtailed`."""
    parts = re.split(f"({'|'.join(COMPARISONS)})", text, maxsplit=1)
    condition = Condition(*(part.strip() for part in parts))
    needs_number = "<" in condition.sign or ">" in condition.sign
    is_whole = condition.column and bool(condition.sign) == bool(condition.value)
    has_second_sign = re.search("[<>=]", condition.value)
    if not is_whole or has_second_sign or (needs_number and np.isnan(_as_number(condition.value))):
        raise HeliocastError(
            f"data.curtailed={text} is neither a column nor a comparison. Name a column of true "
            f"and false, or compare one with a number, {EXAMPLE}."
        )
    return condition


def _as_number(text: str) -> float:
    """NaN if the text is no number."""
    try:
        return float(text.rstrip("% ").replace(",", "."))
    except ValueError:
        return np.nan
