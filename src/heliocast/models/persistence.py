"""`model=persistence`: the last value, repeated at every lead."""

import numpy as np

from heliocast.features.batch import Batch
from heliocast.models.base import Model


class Persistence(Model):
    """On the clear-sky index, this is smart persistence (Lauret et al.)."""

    learns = False

    def predict(self, batch: Batch) -> np.ndarray:
        return batch.past(1).repeat(batch.leads, axis=1)
