"""The last value. On the clear-sky index, this is smart persistence."""

import numpy as np

from heliocast.models.base import Model
from heliocast.windows.batch import Batch


class Persistence(Model):
    learns = False

    def predict(self, batch: Batch) -> np.ndarray:
        return batch.past(1).repeat(batch.leads, axis=1)
