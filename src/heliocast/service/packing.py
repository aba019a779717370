"""A small table as compressed bytes. This is part of the archive's stored format.

Every cell is a little-endian 32-bit word. The words are ordered by column, then by byte, then by
row, which puts like bytes together for zlib. A *layout* says what each column's words mean.
"""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

# For each column: its name, its kind, and for the kind `text` the labels that its codes stand for.
Layout = list[list[Any]]

WORD = 4
DAY_COLUMN = "day"


def pack(table: pd.DataFrame, issue_second: int) -> tuple[Layout, bytes]:
    """Numbers keep seven digits, and times are counted in seconds from the issue time."""
    layout, words = [], np.empty((len(table.columns), len(table)), "<i4")
    for row, (name, column) in zip(words, table.items(), strict=True):
        kind, labels = _kind(column), []
        if kind == "float":
            row.view("<f4")[:] = column.to_numpy()
        elif kind == "time":
            row[:] = np.asarray(column, dtype="M8[s]").astype(np.int64) - issue_second
        elif kind == "date":
            row[:] = np.array(column.tolist(), dtype="M8[D]").astype(np.int64)
        elif kind == "text":
            categories = pd.Categorical(column)
            row[:], labels = categories.codes, categories.categories.tolist()
        else:
            row[:] = column.to_numpy()
        layout.append([name, kind, labels])
    shuffled = words.view(np.uint8).reshape(*words.shape, WORD).transpose(0, 2, 1)
    return layout, zlib.compress(shuffled.tobytes())


def unpack(layout: Layout, packed: Sequence[bytes], issue_seconds: Sequence[int]) -> pd.DataFrame:
    """Tables of one layout as a single one, in their order."""
    parts = [
        np.frombuffer(zlib.decompress(each), np.uint8).reshape(len(layout), WORD, -1)
        for each in packed
    ]
    words = np.concatenate(parts, axis=2).transpose(0, 2, 1).copy().view("<i4")[..., 0]
    issued = np.repeat(np.array(issue_seconds, np.int64), [part.shape[2] for part in parts])
    columns: dict[str, Any] = {}
    for row, (name, kind, labels) in zip(words, layout, strict=True):
        if kind == "float":
            columns[name] = row.view("<f4").astype(float)
        elif kind == "time":
            instants = (issued + row).astype("M8[s]").astype("M8[us]")
            columns[name] = pd.DatetimeIndex(instants, tz="UTC")
        elif kind == "date":
            columns[name] = pd.array(row.astype("M8[D]").astype(str), dtype="str")
        elif kind == "text":
            columns[name] = pd.Categorical.from_codes(row, pd.Index(labels))
        else:
            columns[name] = row.astype(bool if kind == "bool" else np.int64)
    return pd.DataFrame(columns, copy=False)


def _kind(column: pd.Series) -> str:
    if column.name == DAY_COLUMN:
        return "date"
    kinds = {"f": "float", "i": "int", "u": "int", "b": "bool", "M": "time"}
    return kinds.get(column.dtype.kind, "text")
