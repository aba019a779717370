"""`model=climatology`: each site's training mean of the clear-sky index, and its quantiles.

It reads no recent measurement, so it is also every other model's last fallback.
"""

import numpy as np

from heliocast.features.batch import Batch
from heliocast.features.known_ahead import TYPICAL_INDEX
from heliocast.models.base import Model

# These clear-sky indices stand in for the training values of a site that has none.
GUESSED_INDICES = TYPICAL_INDEX + np.linspace(-0.5, 0.5, 11)


def values_by_site(batch: Batch) -> list[np.ndarray]:
    """Each site's transformed training series, with NaN in its gaps."""
    site = batch.timeline.site
    return [batch.training.target[site == number] for number in range(site.max() + 1)]


def known_or_typical(values: np.ndarray) -> np.ndarray:
    """The values that are not NaN. A polar night leaves none, and then a wide guess is used."""
    known = values[np.isfinite(values)]
    return known if len(known) else GUESSED_INDICES


class Climatology(Model):
    """Gives the same at every lead: `state["outputs"]`, of shape (sites, 1 + quantiles)."""

    learns = False
    fades = False

    def fit(self, batch: Batch) -> None:
        samples = map(known_or_typical, values_by_site(batch))
        outputs = [[sample.mean(), *np.quantile(sample, self.task.quantiles)] for sample in samples]
        self.state = {"outputs": np.array(outputs)}

    def predict(self, batch: Batch) -> np.ndarray:
        outputs = self.state["outputs"][batch.site, None].repeat(batch.leads, axis=1)
        return outputs - np.expand_dims(batch.origin, -1)
