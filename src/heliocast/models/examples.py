"""Helpers that several models share, to choose training examples and find the daily cycle."""

import logging

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.features.batch import Batch
from heliocast.features.task import Task

log = logging.getLogger(__name__)

MAX_CELLS = 40_000_000  # numbers in a table of examples, which bounds memory
MIN_WHOLE_SHARE = 0.25  # unless more of the examples have all their lags, none is left out


def whole_windows(batch: Batch, lags: int) -> Batch:
    """The batch without each site's first examples, whose `lags` reach back before its data."""
    positions = batch.training.position[batch.last_rows]
    _, first_of_site, site = np.unique(batch.site, return_index=True, return_inverse=True)
    is_whole = positions - positions[first_of_site][site] >= lags - 1
    if is_whole.mean() > MIN_WHOLE_SHARE:
        return batch[is_whole]
    return batch


def sample(count: int, most: int, width: int, seed: int) -> np.ndarray | slice:
    """A seeded choice among `count` examples, as an index that keeps their order.

    It holds no more than `most`, nor more than fit in memory with `width` numbers each.
    """
    size = max(min(most, MAX_CELLS // width), 2)
    if count <= size:
        return slice(None)
    log.info("Learning from %d of %d examples, to bound time and memory.", size, count)
    return np.sort(np.random.default_rng(seed).choice(count, size, replace=False))


def daily_season(task: Task, instead: str) -> int:
    """The number of a day's intervals within `hours`, for a method that needs a daily cycle.

    Daily data have no such cycle, and are refused with the advice to use the model `instead`.
    """
    if task.daily:
        raise HeliocastError(
            "This model follows the cycle within a day, and daily totals have none. "
            f"Use model={instead}, or finer data."
        )
    return task.season
