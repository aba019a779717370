"""`model=chronos`: Chronos-2 or Chronos-Bolt, foundation models that forecast without training.

See Ansari et al. (2024, 2025). The network continues the clear-sky index. Given weather forecasts,
it continues their error instead, and that is added to the newest weather forecast.
"""

import logging
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np

from heliocast.core.settings import Range
from heliocast.features.batch import Batch
from heliocast.models.base import Model
from heliocast.models.chronos_checkpoint import checksum, load, locate, require_extra

log = logging.getLogger(__name__)

MAX_WINDOW = 8192  # intervals: all that Chronos-2 reads. Chronos-Bolt reads the last 2,048.
VALUES_AT_ONCE = 16_384  # past values in one call of the network, which bounds memory
PERCENTILES = np.arange(0.5, 100) / 100  # the mean is taken over these levels


@dataclass(kw_only=True, eq=False)
class Chronos(Model):
    """Forecasts with a Chronos network. `state` holds only its weights' `folder` and `checksum`.

    Attributes:
        checkpoint: A model's name on the Hugging Face hub, or a folder with its files.
        window: The number of past intervals that the network reads.
    """

    checkpoint: str
    window: Annotated[int, Range(above=0, max=MAX_WINDOW)]

    learns = False
    reads_nwp = True
    nwp_is_optional = True
    sequential = True
    fixed_keys: ClassVar[dict[str, Any]] = {"transforms": ["clear_sky_index"]}

    def __post_init__(self) -> None:
        require_extra()

    def fit(self, batch: Batch) -> None:
        if self.state:
            return
        folder = locate(self.checkpoint)
        self.state = {"folder": str(folder), "checksum": checksum(folder)}
        self.restore()
        log.info(
            "%s is run for each issue time. If that is slow, set issue_every.", self.checkpoint
        )

    def restore(self) -> None:
        if not Path(self.state["folder"]).is_dir():  # as on another machine
            # The hub's cache names a model's folder after its revision.
            revision = Path(self.state["folder"]).name
            self.state["folder"] = str(locate(self.checkpoint, revision))
        load(Path(self.state["folder"]), self.state["checksum"])

    def predict(self, batch: Batch) -> np.ndarray:
        index = np.where(batch.past_mask(self.window), batch.past(self.window), np.nan)
        outputs = np.full((len(batch), batch.leads, 1 + len(self.task.quantiles)), np.nan)
        to_forecast = batch.wanted & (batch.scale > 0)

        if self.task.nwp:
            has_run = np.isfinite(batch.raw_nwp)
            chosen = (to_forecast & has_run).any(axis=1)
            errors = index - batch.past_nwp(self.window)
            outputs[chosen] = self._continued(errors[chosen], batch.leads)
            outputs += np.where(has_run, batch.nwp["forecast"], np.nan)[..., None]

        unanswered = np.isnan(outputs[..., 0])
        chosen = (to_forecast & unanswered).any(axis=1)
        from_index = self._continued(index[chosen], batch.leads)
        outputs[chosen] = np.where(unanswered[chosen, :, None], from_index, outputs[chosen])
        return outputs

    def _continued(self, series: np.ndarray, leads: int) -> np.ndarray:
        """The mean and the quantiles of what follows each series; NaN for a series with no values.

        Args:
            series: Shape (issue times, window), with NaN for gaps, which the network skips.

        Returns:
            Shape (issue times, leads, 1 + quantiles).
        """
        import torch

        network = load(Path(self.state["folder"]), self.state["checksum"])
        levels = network.quantiles
        quantiles = np.full((len(series), len(levels), leads), np.nan)
        rows = np.flatnonzero(np.isfinite(series).any(axis=1))
        at_once = VALUES_AT_ONCE // self.window
        for first in range(0, len(rows), at_once):
            piece = rows[first : first + at_once]
            with warnings.catch_warnings():  # beyond its own horizon, it feeds on its forecasts
                warnings.filterwarnings("ignore", "We recommend keeping prediction length")
                forecasts = network.predict(list(torch.tensor(series[piece]).float()), leads)
            quantiles[piece] = np.reshape(list(forecasts), (len(piece), len(levels), leads))
        return np.sort(quantiles, axis=1).transpose(0, 2, 1) @ self._output_weights(levels)

    def _output_weights(self, levels: list[float]) -> np.ndarray:
        """The matrix from the network's quantiles, at `levels`, to the mean and the task's ones.

        The task's quantiles are interpolated between the levels, and equal the outermost beyond.
        """
        one_level_each = np.eye(len(levels))
        mean = [np.interp(PERCENTILES, levels, one).mean() for one in one_level_each]
        ours = [np.interp(self.task.quantiles, levels, one) for one in one_level_each]
        return np.column_stack([mean, ours])
