"""`model=nwp`: the newest weather forecast that has arrived, uncorrected."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.features.batch import Batch
from heliocast.models.base import Model


@dataclass(kw_only=True, eq=False)
class Nwp(Model):
    """The baseline that shows what other models add to numerical weather prediction (NWP)."""

    reads_nwp = True
    learns = False
    fades = False
    fixed_keys: ClassVar[dict[str, Any]] = {"transforms": [], "strategy": "direct"}

    def __post_init__(self) -> None:
        if not self.task.nwp:
            raise HeliocastError("model=nwp needs weather forecasts. Name them with data.nwp.")

    def predict(self, batch: Batch) -> np.ndarray:
        return batch.raw_nwp
