"""Categorical `data.past` columns as shares, which can be averaged like any other."""

from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.reading.limits import MAX_CATEGORIES
from heliocast.data.reading.values import PAST


def as_shares(samples: pd.DataFrame, trained: dict[str, list[str]]) -> tuple[pd.DataFrame, dict]:
    """A column `name=category` for each category in order of appearance, and those categories.

    A live file gets the categories of the training file, whichever it holds itself.
    """
    columns: dict[Any, Any] = {}
    categories = {}
    for key, cells in samples.items():
        name = str(key).removeprefix(PAST)
        if key == name or pd.api.types.is_numeric_dtype(cells):
            columns[key] = cells
            continue
        cells = cells.astype("str").str.normalize("NFKC")
        folded = cells.str.lower()
        found = trained.get(name) or cells[~folded.duplicated()].dropna()
        if len(found) > MAX_CATEGORIES:
            raise HeliocastError(
                f"The column {name} holds {len(found):,} different texts, and the limit is "
                f"{MAX_CATEGORIES} categories. Leave it out of data.past, or group its values."
            )
        categories[name] = list(found)
        for category in found:
            share = np.where(cells.isna(), np.nan, folded == category.lower())
            columns[f"{key}={category}"] = share
    return (pd.DataFrame(columns) if categories else samples), categories
