"""Choosing the examples that a costly method learns from."""

import logging

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.features.batch import Batch
from heliocast.features.task import Task

log = logging.getLogger(__name__)

MAX_CELLS = 40_000_000


def whole_windows(batch: Batch, lags: int) -> Batch:
    """Without each site's first examples, whose lags precede its data, unless those are most."""
    places = batch.training.position[batch.last_rows]
    _, first, site = np.unique(batch.site, return_index=True, return_inverse=True)
    whole = places - places[first][site] >= lags - 1
    return batch[whole] if whole.mean() > 0.25 else batch


def sample(count: int, most: int, width: int, seed: int) -> np.ndarray | slice:
    """A seeded choice, in order, of no more than `most` examples and what memory allows."""
    size = max(min(most, MAX_CELLS // width), 2)
    if count <= size:
        return slice(None)
    log.info("Learning from %d of %d examples, to bound time and memory.", size, count)
    return np.sort(np.random.default_rng(seed).choice(count, size, replace=False))


def daily_season(task: Task, instead: str) -> int:
    """The kept intervals of a day, for a method that needs a daily cycle."""
    if task.daily:
        raise HeliocastError(
            "This model follows the cycle within a day, and daily totals have none. "
            f"Use model={instead}, or finer data."
        )
    return task.season
