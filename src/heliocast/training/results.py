"""A run's forecasts, scored and written piece by piece, so that they never fill the memory."""

import hashlib
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from heliocast.evaluate.metrics import Scorer, scored_rows
from heliocast.evaluate.totals import score_totals
from heliocast.forecast.engine import Engine, Forecasts

ROW_IDENTITY = {"issue_time": "M8[us]", "end": "M8[us]", "observed": "f4"}


class Results:
    """Collects the scores and the daily totals of one split."""

    def __init__(self, split: str) -> None:
        self.split, self.scorer, self.rows = split, Scorer(), 0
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
        return [self._labelled(self.scorer.table())] if self.rows else []

    def totals_metrics(self) -> list[pd.DataFrame]:
        return [self._labelled(score_totals(self.totals))] if len(self.totals) else []

    def _labelled(self, scores: pd.DataFrame) -> pd.DataFrame:
        scores.insert(2, "split", self.split)
        return scores


class ValidationResults(Results):
    def __init__(self) -> None:
        super().__init__("validation")
        self._scored: dict[str, list[np.ndarray]] = {name: [] for name in ROW_IDENTITY}

    def add(self, piece: Forecasts) -> None:
        super().add(piece)
        scored = scored_rows(piece.table)
        for name, kind in ROW_IDENTITY.items():
            self._scored[name].append(np.asarray(piece.table[name], dtype=kind)[scored])

    def rows_hash(self) -> str:
        """Of the scored rows, which two runs must share for their errors to compare."""
        digest = hashlib.sha256()
        for part in (part for parts in self._scored.values() for part in parts):
            digest.update(part.tobytes())
        return digest.hexdigest()[:12]


class TestResults(Results):
    """Also writes the forecast table to `file`, and keeps a sample of it for a picture."""

    def __init__(self, engine: Engine, file: BinaryIO) -> None:
        super().__init__("test")
        self.engine, self.file = engine, file
        self._writer: pq.ParquetWriter | None = None
        self._sample: list[pd.DataFrame] = []

    def add(self, piece: Forecasts) -> None:
        super().add(piece)
        table, task = piece.table, self.engine.task
        columns = pa.Table.from_pandas(table, preserve_index=False, nthreads=1)
        self._writer = self._writer or pq.ParquetWriter(self.file, columns.schema)
        self._writer.write_table(columns)
        kept = (table["site"] == self.engine.sites[0].name).to_numpy()
        if task.issue_at is None and not task.daily:
            ends = np.array([1, task.leads]) * task.step_seconds / 60
            kept = kept & np.isin(table["lead_minutes"], ends)
        self._sample.append(table[kept])

    @property
    def sample(self) -> pd.DataFrame:
        return pd.concat(self._sample, ignore_index=True)

    def close(self) -> None:
        if self._writer:
            self._writer.close()
