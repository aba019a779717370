"""A run's forecasts, scored and written piece by piece, so that they never fill the memory."""

import hashlib
import logging
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from heliocast.core.sun import Site
from heliocast.evaluate.metrics import ALL, Scorer, scored_rows
from heliocast.evaluate.summary import fallback_note
from heliocast.evaluate.totals import score_totals
from heliocast.features.task import Task
from heliocast.forecast.engine import Forecasts

log = logging.getLogger(__name__)

# The columns that tell one scored row from another, with the types in which they are hashed.
ROW_IDENTITY = {"issue_time": "M8[us]", "end": "M8[us]", "observed": "f4"}
HASH_DIGITS = 12
# Parquet would try a dictionary and statistics on every column, which doubles the time to write.
REPEATING = ["run", "model", "site", "issue_time", "lead_minutes", "unit", "peak", "basis"]
SEARCHED = ["site", "issue_time"]

Scores = dict[str, float | None]  # by name, such as `rmse`; None where there is none


class Results:
    """Collects the scores and the daily totals of one split."""

    def __init__(self, split: str) -> None:
        self.split = split
        self.scorer = Scorer()
        self.rows = 0
        self._totals: list[pd.DataFrame] = []

    def add(self, piece: Forecasts) -> None:
        self.rows += len(piece.table)
        if len(piece.table):
            self.scorer.add(piece.table)
        self._totals.append(piece.totals)

    @property
    def totals(self) -> pd.DataFrame:
        return pd.concat(self._totals, ignore_index=True)

    def metrics(self) -> list[pd.DataFrame]:
        """The table of scores, in a list that is empty if nothing was forecast."""
        if not self.rows:
            return []
        scores = self.scorer.table()
        if note := fallback_note(scores):
            log.info("%s: %s", self.split.title(), note)
        return [self._with_split(scores)]

    def totals_metrics(self) -> list[pd.DataFrame]:
        """As `metrics`, for the daily totals."""
        if self.totals.empty:
            return []
        return [self._with_split(score_totals(self.totals))]

    def _with_split(self, scores: pd.DataFrame) -> pd.DataFrame:
        scores.insert(2, "split", self.split)
        return scores


class ValidationResults(Results):
    """The validation period's `Results`, which also remember which rows were scored."""

    def __init__(self) -> None:
        super().__init__("validation")
        self._scored: dict[str, list[np.ndarray]] = {name: [] for name in ROW_IDENTITY}

    def add(self, piece: Forecasts) -> None:
        super().add(piece)
        scored = scored_rows(piece.table)
        for name, dtype in ROW_IDENTITY.items():
            self._scored[name].append(np.asarray(piece.table[name], dtype=dtype)[scored])

    def rows_hash(self) -> str:
        """A hash of the scored rows, which two runs must share for their errors to compare."""
        digest = hashlib.sha256()
        for pieces in self._scored.values():
            for piece in pieces:
                digest.update(piece.tobytes())
        return digest.hexdigest()[:HASH_DIGITS]


class TestResults(Results):
    """The test period's `Results`. They write the forecasts to `file`, and keep some to plot."""

    def __init__(self, task: Task, pictured: Site, file: BinaryIO) -> None:
        super().__init__("test")
        self.task = task
        self.pictured = pictured
        self.file = file
        self._writer: pq.ParquetWriter | None = None
        self._sample: list[pd.DataFrame] = []

    def add(self, piece: Forecasts) -> None:
        super().add(piece)
        table = piece.table
        columns = pa.Table.from_pandas(table, preserve_index=False, nthreads=1)
        if self._writer is None:
            self._writer = pq.ParquetWriter(
                self.file, columns.schema, use_dictionary=REPEATING, write_statistics=SEARCHED
            )
        self._writer.write_table(columns)
        self._sample.append(self._rows_to_plot(table))

    def _rows_to_plot(self, table: pd.DataFrame) -> pd.DataFrame:
        """The `pictured` site's rows. With a forecast every step, only the first and last lead."""
        task = self.task
        kept = (table["site"] == self.pictured.name).to_numpy()
        if task.issue_at is None and not task.daily:
            first_and_last = np.array([1, task.leads]) * task.step_seconds / 60
            kept = kept & np.isin(table["lead_minutes"], first_and_last)
        return table[kept]

    @property
    def sample(self) -> pd.DataFrame:
        return pd.concat(self._sample, ignore_index=True)

    def close(self) -> None:
        if self._writer:
            self._writer.close()


def pooled_scores(metrics: pd.DataFrame) -> dict[str, Scores]:
    """For each split of a metrics table, its scores over all sites and leads."""
    is_pooled = (metrics["site"] == ALL) & (metrics["lead_minutes"] == ALL)
    rows = metrics[is_pooled].set_index("split").select_dtypes("number")
    return {
        str(split): {str(name): None if pd.isna(value) else value for name, value in row.items()}
        for split, row in rows.to_dict("index").items()
    }
