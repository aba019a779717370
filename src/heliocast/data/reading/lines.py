"""A text's lines, found quickly among millions, and those that a stray quotation mark spoils."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heliocast.data.findings import Findings

CHUNK = 2**20
MAX_CELL_LINES = 50
# A date, a clock time, or a cell that is a number. Python and Arrow share this syntax.
VALUES = r'\d[-/.]\d\d?[-/.]\d|(^|[ T,;\t|"])\d\d?:\d\d|(^|[,;\t|"]) *-?\d[\d.]* *([,;\t|"\n]|$)'
QUOTED_CELL = re.compile(rb'(?:^|(?<=[,;\t|])) *+"(?:[^"]|"")*+"')
OPEN_CELL = re.compile(rb'(?:^|[,;\t|]) *+"')


class Lines:
    """Line `n`, counted from 0, lies between `edges[n]` and `edges[n + 1]`, with its line end."""

    def __init__(self, text: bytes) -> None:
        self.text, self.bytes = text, np.frombuffer(text, np.uint8)
        unended = [] if text.endswith(b"\n") or not text else [len(text)]
        self.edges = np.r_[0, self._positions("\n") + 1, np.array(unended, int)].astype(np.int64)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, number: int) -> bytes:
        return self.between(number, number + 1)

    def between(self, first: int, stop: int) -> bytes:
        return self.text[self.edges[first] : self.edges[min(stop, len(self))]]

    def without_values(self) -> np.ndarray:
        """The lines that could be a header's names. Most are ruled out by their first digit."""
        starts = self.edges[:-1]
        first = self.bytes.take(starts + (self.bytes[starts] == ord('"')), mode="clip")
        others = np.flatnonzero(((first < ord("0")) | (first > ord("9"))) & (first != ord("\n")))
        buffers = [None, pa.py_buffer(self.edges), pa.py_buffer(self.text)]
        lines = pa.Array.from_buffers(pa.large_binary(), len(self), buffers).take(others)
        return others[~pc.match_substring_regex(lines, VALUES).to_numpy(zero_copy_only=False)]

    def with_odd_quotes(self) -> np.ndarray:
        before = np.searchsorted(self._positions('"'), self.edges)
        return np.flatnonzero(np.diff(before) % 2)

    def _positions(self, character: str) -> np.ndarray:
        starts = range(0, len(self.bytes) + 1, CHUNK)
        found = [np.flatnonzero(self.bytes[n : n + CHUNK] == ord(character)) + n for n in starts]
        return np.concatenate(found)


def without_stray_quotes(text: bytes, findings: Findings) -> bytes:
    """A quotation mark that is never closed would swallow all later rows. It costs its own."""
    if b'"' not in text:
        return text
    lines, strays, closing = Lines(text), [], -1
    odd = lines.with_odd_quotes().tolist()
    for number, following in zip(odd, [*odd[1:], len(lines)], strict=False):
        line = lines[number]
        is_open = number != closing and OPEN_CELL.search(QUOTED_CELL.sub(b"", line))
        if not is_open or not line.endswith(b"\n"):  # a half-written last line has its own rule
            continue
        if _is_one_cell(lines, number, following):
            closing = following
        else:
            strays.append(number)
    if not strays:
        return text
    rows, pieces = [], [lines.between(0, strays[0])]
    for number, following in zip(strays, [*strays[1:], len(lines)], strict=True):
        bare = lines[number].replace(b'"', b"")
        if re.search(VALUES.encode(), bare):
            rows.append(number + 1)
            bare = b"\n"
        pieces += [bare, lines.between(number + 1, following)]
    findings.drop_lines("with a quotation mark that is never closed", rows, len(lines))
    return b"".join(pieces)


def _is_one_cell(lines: Lines, opening: int, closing: int) -> bool:
    """Whether the quotation marks on these lines enclose a note, rather than rows of data."""
    if closing >= len(lines) or closing - opening > MAX_CELL_LINES:
        return False
    last = lines[closing]
    inside = lines.between(opening + 1, closing) + last.partition(b'"')[0]
    if last.startswith(b'"') and last[1:2].isalnum():
        return False  # it opens a cell too
    return not any(re.search(VALUES.encode(), line) for line in inside.splitlines())
