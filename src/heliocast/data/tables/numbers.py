"""Reading a column's cells as numbers, with either decimal mark and any way of marking a gap.

`parse_numbers` converts the cells. `read_numbers` also blanks codes such as -999, and refuses a
column with many garbled cells. `read_values` does that for all the columns of a site's
measurements, and leaves those of categories as text.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import MAX_DROPPED_SHARE, Findings, listing, quote
from heliocast.data.site_data import Layout

MISSING_CODES = (
    *(-99, -99.9, -99.99, -999, -999.9, -999.99, -6999, -7999, -9900, -9999, -9999.9, -9999.99),
    *(-32768, -99999, -999999, 9999, 9999.9, 99999, 999999),
)
MAX_NUMBER = 1e30  # NetCDF fills gaps with 9.97e36
MIN_QUICK_CELLS = 2000  # a column this long is first tried with Arrow's quick conversion
MAX_CHANGE_TO_CODE = 0.2  # a 9999 is a true value if the one before it is within this fraction
MAX_NEGATIVE_CODE = -99
MIN_POSITIVE_CODE = 9999
MISSING_TEXT = r"(?i)|[-–—/*.?]+|[+-]?(nan|inf)|n\.?/?a\.?|nat|null|none|missing|m|<na>|#.*"
PLAIN_NUMBER = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
NUMBER = re.compile(r"[+−-]?(\d[\d.,'’\u00a0\u202f]*|[.,]\d+)([eE][+-]?\d+)?")
DECORATION = '^[\'="]+|"$|(?i: ?w/m\\^?2)$'
UNIT_AFTER_NUMBER = r"\d\s*([kM]?Wh?)\s*$"
SPACED_THOUSANDS = r"\b[ '’](\d\d\d)"  # as in 1 325 617

PAST = "past:"  # put before a `data.past` name, so that it cannot clash with `value` or `flag`


def is_missing(cells: pd.Series) -> np.ndarray:
    """Which cells are empty, or hold a word such as `NaN` or `n/a`."""
    return cells.str.fullmatch(MISSING_TEXT).to_numpy(bool)


def parse_numbers(
    cells: pd.Series, mark: str | None = None
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The cells' values, which of them are unreadable, and the decimal mark that they show.

    `mark` is the decimal mark of an earlier file, and decides only what `1,234` means.
    """
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(float, na_value=np.nan), np.zeros(len(cells), bool), mark
    if (plain := _with_clear_points(cells)) is not None:
        return plain, np.zeros(len(cells), bool), "."
    codes, uniques = pd.factorize(cells.astype("str"), use_na_sentinel=False)
    texts = pd.Series(uniques, dtype="str").fillna("").str.strip()
    if not texts.str.fullmatch(f"{PLAIN_NUMBER}|").all():
        texts = texts.str.normalize("NFKC").str.replace("−", "-")
        texts = texts.str.replace(DECORATION, "", regex=True)
        texts = texts.str.replace(SPACED_THOUSANDS, r"\1", regex=True)
    texts, mark = _with_decimal_points(texts, mark)
    readable = texts.str.fullmatch(PLAIN_NUMBER).to_numpy(bool)
    values = texts.where(readable).astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)
    return values[codes], (~readable & ~is_missing(texts))[codes], mark


def _with_clear_points(cells: pd.Series) -> np.ndarray | None:
    """The quick way, for plain numbers of which one shows that the point is the decimal mark."""
    if not isinstance(cells.dtype, pd.StringDtype) or len(cells) < MIN_QUICK_CELLS:
        return None
    if not cells.iloc[:MIN_QUICK_CELLS].str.fullmatch(r"-?\d+\.(\d\d?|\d{4,})").any():
        return None
    try:
        values = pa.array(cells.mask(cells == "")).cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return np.where(np.isfinite(values), values, np.nan)


def split_meter_unit(cells: pd.Series) -> tuple[pd.Series, str]:
    """Cells such as `2510 W` without their unit, and that unit. Any others stay, with no unit."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells, ""
    texts = cells.astype("str")
    if not texts.iloc[:MIN_QUICK_CELLS].str.contains("W", regex=False).any():
        return cells, ""
    units = texts.str.extract(UNIT_AFTER_NUMBER, expand=False).dropna().unique()
    if len(units) != 1:
        return cells, ""
    return texts.str.strip().str.removesuffix(units[0]).str.strip(), units[0]


def without_missing_codes(values: np.ndarray) -> np.ndarray:
    """The values with NaN for each missing-value code.

    A 9999 that follows a similar value, as a pressure may, is kept.
    """
    suspects = np.flatnonzero((values <= MAX_NEGATIVE_CODE) | (values >= MIN_POSITIVE_CODE))
    rounded = values[suspects].clip(-MAX_NUMBER, MAX_NUMBER).round(2)
    coded = suspects[np.isin(rounded, MISSING_CODES) | (np.abs(rounded) >= MAX_NUMBER / 2)]
    clean = values.copy()
    clean[coded] = np.nan
    positive = coded[(values[coded] > 0) & (values[coded] < MAX_NUMBER / 2)]
    if len(positive):
        value_before = pd.Series(clean).ffill().to_numpy()[positive]
        genuine = positive[np.abs(value_before / values[positive] - 1) < MAX_CHANGE_TO_CODE]
        clean[genuine] = values[genuine]
    return clean


def _with_decimal_points(texts: pd.Series, mark: str | None) -> tuple[pd.Series, str | None]:
    """The texts with decimal points and no thousands separators, and the mark that they had."""
    unclear = texts.str.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
    comma = texts.str.fullmatch(r"[+-]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][+-]?\d+)?") & ~unclear
    point = texts.str.fullmatch(r"[+-]?(\d*|\d{1,3}(,\d{3})+)\.\d+([eE][+-]?\d+)?") & ~unclear
    if comma.any() != point.any():
        mark = "," if comma.any() else "."
    elif unclear.any():
        example = texts[unclear].iloc[0]
        if comma.any():
            raise HeliocastError(
                f"Decimal commas and decimal points are mixed, so {quote(example)} is ambiguous. "
                "Save the file with one decimal mark and no thousands separator."
            )
        mark = mark or _likely_mark(texts, unclear)
    comma |= (unclear & (mark == ",")) | texts.str.fullmatch(r"[+-]?\d{1,3}(\.\d{3}){2,}")
    grouped = point | unclear | texts.str.fullmatch(r"[+-]?\d{1,3}(,\d{3}){2,}")
    from_comma = texts.str.replace(".", "").str.replace(",", ".")
    return texts.mask(grouped, texts.str.replace(",", "")).mask(comma, from_comma), mark


def _likely_mark(texts: pd.Series, unclear: pd.Series) -> str:
    """The decimal mark, where the only marks are in `unclear` numbers such as 1,023.

    Among whole numbers in the hundreds, 1,023 is a thousand. Otherwise its mark is decimal.
    """
    has_hundreds = texts.str.fullmatch(r"[1-9]\d\d").any()
    has_unmarked_thousands = texts.str.fullmatch(r"[1-9]\d{3,}").any()
    marks_thousands = has_hundreds and not has_unmarked_thousands
    if "," in texts[unclear].iloc[0]:
        return "." if marks_thousands else ","
    return "," if marks_thousands else "."


def read_values(
    cells: dict[str, pd.Series], target: str, trained: Layout | None, findings: Findings
) -> tuple[pd.DataFrame, str | None]:
    """A measurement file's columns as numbers or categories, and the decimal mark they showed.

    Args:
        cells: By the keys `value`, `flag`, `past:NAME` and so on.
        target: `ghi` or `power`, which is what messages call the `value` column.
        trained: The layout of the training file, if a saved model is reading.
    """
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
        # A saved model can forecast without a further input, so garbled cells there only warn.
        needed = key == "value" or trained is None
        values[key] = _checked_numbers(column, numbers, unreadable, name, needed, findings)
    return pd.DataFrame(values, copy=False), decimal


def read_numbers(cells: pd.Series, name: str, findings: Findings) -> np.ndarray:
    """Floats, with NaN for empty cells, words and codes such as -999. Garbled ones are refused."""
    numbers, unreadable, _ = parse_numbers(cells)
    return _checked_numbers(cells, numbers, unreadable, name, True, findings)


def _checked_numbers(
    cells: pd.Series,
    numbers: np.ndarray,
    unreadable: np.ndarray,
    name: str,
    needed: bool,
    findings: Findings,
) -> np.ndarray:
    """The numbers without missing-value codes. A `needed` column is refused if much is garbled."""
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
