"""A fast, exact search for nearest neighbours, which the models `nnr` and `snnr` use.

Its answers do not depend on how the queries are batched, so a live forecast repeats the backtest.
A query and a pattern are both rows of lags, and the distance between them is Euclidean.
"""

from functools import cached_property

import numpy as np

GROUP = 16  # patterns are screened in groups of this many, by the nearest of each group
CELLS_AT_ONCE = 400_000  # a block of scores that stays in the processor's cache
# Relative rounding errors, in single and double precision.
SINGLE_ERROR = float(np.finfo(np.float32).eps)
DOUBLE_ERROR = 1e-13


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and which of them each row is."""
    rows = np.ascontiguousarray(rows + 0.0)  # without negative zeros, equal rows are equal bytes
    packed = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    _, first, which = np.unique(packed, return_index=True, return_inverse=True)
    return rows[first], which


class Neighbours:
    """Distinct patterns, each standing for `counts` examples whose mean `values` it holds.

    Identical examples, such as the windows of a night, count equally. If only some of them would
    be among the nearest, each counts with a share.
    """

    def __init__(self, patterns: np.ndarray, counts: np.ndarray, values: np.ndarray) -> None:
        self.patterns = patterns  # (patterns, lags)
        self.counts = counts  # (patterns,)
        self.values = values  # (patterns, columns)
        self.centre = patterns.mean(axis=0)
        self.centred = patterns - self.centre
        self.norms = _squared_norms(self.centred)

    def nearest(self, queries: np.ndarray, k: int, by_distance: bool) -> np.ndarray:
        """The sum of the values of each query's `k` nearest examples, shape (queries, columns).

        With `by_distance`, each is weighed by its inverse distance. Exact matches then count alone.
        """
        size = max(10 * CELLS_AT_ONCE // (min(k, len(self.counts)) * queries.shape[1]), 1)
        blocks = np.split(queries, range(size, len(queries), size))
        return np.concatenate([self._nearest(block, k, by_distance) for block in blocks])

    def within(self, queries: np.ndarray, radius: float, by_distance: bool) -> np.ndarray:
        """As `nearest`, for the examples within `radius`, or the nearest one if there are none."""
        sums = np.empty((len(queries), self.values.shape[1]))
        size = max(CELLS_AT_ONCE // len(self.counts), 1)
        for first in range(0, len(queries), size):
            block = queries[first : first + size] - self.centre
            norms = _squared_norms(block)[:, None]
            squared = -2 * block @ self.centred.T + self.norms + norms
            noise = DOUBLE_ERROR * (norms + self.norms.max())
            reach = np.maximum(squared.min(axis=1, keepdims=True), radius**2) + noise
            weights = (squared <= reach) * self.counts.astype(float)
            if by_distance:
                exact = squared <= noise
                inverse = np.where(exact, 1, squared) ** -0.5
                weights *= np.where(exact.any(axis=1, keepdims=True), exact, inverse)
            sums[first : first + size] = weights @ self.values
        return sums

    def _nearest(self, queries: np.ndarray, k: int, by_distance: bool) -> np.ndarray:
        query, pattern = self._candidates(queries, k)
        offsets = self.patterns.take(pattern, axis=0)
        offsets -= queries.take(query, axis=0)
        # Rounded, so that equal distances tie whatever their last digits, and the order settles it.
        squared = _squared_norms(offsets).astype(np.float32)
        # One key sorts by query and then by distance: positive floats sort as their bits do.
        order = np.argsort((query << 32) | squared.view(np.uint32), kind="stable")
        pattern = pattern[order]
        squared = squared[order]
        starts = np.searchsorted(query, np.arange(len(queries)))
        counts = self.counts[pattern]
        before = np.cumsum(counts) - counts
        nearer_examples = before - before[starts][query]
        weights = (k - nearer_examples).clip(0, counts).astype(float)
        if by_distance:
            exact = squared == 0
            inverse = np.where(exact, 1, squared.astype(float)) ** -0.5
            weights *= np.where(exact[starts][query], exact, inverse)
        return np.add.reduceat(weights[:, None] * self.values[pattern], starts)

    def _candidates(self, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of query and pattern, in order of query, that include all the `k` nearest.

        Patterns are scored in single precision, for speed, and a lower score is nearer. One is a
        candidate if it scores no more than the k-th best group does, plus the worst rounding error.
        """
        table = self._table
        centred = queries - self.centre
        groups = table.shape[1] // GROUP
        extended = np.column_stack([centred, np.ones(len(queries))]).astype(np.float32)
        errors = 2 * SINGLE_ERROR * (len(table) + 2) * (_squared_norms(centred) + self.norms.max())
        size = max(CELLS_AT_ONCE // table.shape[1], 1)
        found = []
        for first in range(0, len(queries), size):
            scores = (extended[first : first + size] @ table).reshape(-1, GROUP, groups)
            best = scores.min(axis=1)
            kth = np.partition(best, k - 1)[:, k - 1] if k <= groups else np.inf
            bound = (kth + errors[first : first + size]).astype(np.float32)[:, None]
            query, group = np.divmod(np.flatnonzero(best <= bound), groups)
            pair, member = np.divmod(np.flatnonzero(scores[query, :, group] <= bound[query]), GROUP)
            found.append([first + query[pair], member * groups + group[pair]])
        query, pattern = np.concatenate(found, axis=1)
        real = pattern < len(self.counts)
        return query[real], pattern[real]

    @cached_property
    def _table(self) -> np.ndarray:
        """The matrix that scores every pattern, padded to whole groups with ones that never win.

        A query with a 1 appended, times this, gives its squared distances less its squared norm.
        """
        count, width = self.centred.shape
        table = np.zeros((width + 1, count + -count % GROUP), dtype=np.float32)
        table[:-1, :count] = -2 * self.centred.T
        table[-1, :count] = self.norms
        table[-1, count:] = np.finfo(np.float32).max
        return table


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
