"""The part of `model=pretrained` that corrects a weather forecast: one small network for all leads.

It knows no site, provider or step. Its weights depend on these features and their order.
"""

import numpy as np
import torch
from torch import Tensor, nn

from heliocast.core.clock import HOUR, MINUTE
from heliocast.features.batch import Batch
from heliocast.features.context import LOW_SUN_DAMPING
from heliocast.features.known_ahead import INDEX_SPREAD, TYPICAL_INDEX
from heliocast.features.named import Features
from heliocast.features.task import Task
from heliocast.models.network import Inputs, Shape

UNITS = 64
PRIOR_WEIGHT = 0.7  # of the forecast index, in the first guess that the network corrects
SKY = (
    "ghi index",
    *(f"ghi index {hours:+d}h" for hours in (-3, -2, -1, 1, 2, 3)),
    "ghi index of day",
    "ghi index range",
)
# The hours in which a feature of the track record fades by a factor of e, by its window.
MEMORY = {"1h": 3.0, "3h": 6.0, "1d": 24.0}
# The lead at which the past-only network's share has fallen by a factor of e.
HANDOVER = 50 * MINUTE
# Means over shorter intervals vary more. The spread goes as this power of the step.
SPREAD_EXPONENT = -0.08
LOW_SUN_GHI = 100  # W/m² of clear sky, in which the feature "low sun" falls by a factor of e


def lead_features(batch: Batch, task: Task) -> Features:
    """The inputs of `Correction`, shape (issue times, leads, features).

    The first is the weather forecast of the target, as a centred clear-sky index.
    """
    nwp = batch.nwp
    has_run = 1 - nwp["missing"]
    # It learned from hours. Nearer leads belong to the past-only network.
    hours = np.maximum(batch.steps * (task.step / HOUR), 1)
    record = batch.track_record
    faded = {}
    for name in record.names:
        window = name.split()[-1]
        faded[name] = record[name][:, None] * np.exp((1 - hours) / MEMORY.get(window, np.inf))
        if "error" in name:  # a forecast's past errors say nothing where there is no forecast
            faded[name] = faded[name] * has_run
    clear_sky = batch.timeline.clear_sky[batch.future_rows]
    clear_ghi = batch.timeline.clear_ghi[batch.future_rows]
    # How much more a plant's plane catches than the horizontal does.
    tilt = np.log((clear_sky + LOW_SUN_DAMPING) / (clear_ghi + LOW_SUN_DAMPING))
    ahead = batch.ahead
    return Features.of(
        {
            "forecast": nwp["index"] * has_run,
            "missing": nwp["missing"],
            **{name: nwp[name] for name in SKY},
            "next hour": np.exp(1 - hours) * record["index known 1h"][:, None],
            "sun height": ahead["sun height"],
            "low sun": np.exp(-clear_ghi / LOW_SUN_GHI),
            "time of day": ahead["time of day"],
            "power": np.array(batch.is_power),
            "tilt": 2 * tilt * batch.is_power,
            "usual index": ahead["usual index"],
            "usual error": nwp["usual error"],
            **faded,
        }
    )


def past_share(batch: Batch, task: Task) -> np.ndarray:
    """The past-only network's weight at each lead: all without a run, none without a reading."""
    share = np.exp(-((batch.steps * (task.step / HANDOVER)) ** 2)) * batch.recent["known"][:, None]
    return np.maximum(share, batch.nwp["missing"])


def spread_factor(task: Task) -> float:
    """How much wider the quantiles are at this step than at an hour."""
    return float((task.step / HOUR) ** SPREAD_EXPONENT)


class Correction(nn.Module):
    """From `lead_features` to the clear-sky index: its mean, then its quantiles."""

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__()
        self.hidden = nn.Sequential(
            nn.Linear(features, UNITS), nn.SiLU(), nn.Linear(UNITS, UNITS), nn.SiLU()
        )
        self.output = nn.Linear(UNITS, outputs)

    def forward(self, features: Tensor) -> Tensor:
        centred = PRIOR_WEIGHT * features[..., :1] + self.output(self.hidden(features))
        return TYPICAL_INDEX + INDEX_SPREAD * centred


class Handover(nn.Module):
    """The past-only network at the first leads, giving way to the corrected weather forecast.

    `Inputs.ahead` holds the past-only network's features, `lead_features`, and last `past_share`.

    Args:
        shape: That of the past-only network, which may have fewer leads than the task.
    """

    def __init__(self, past_only: nn.Module | None, correction: Correction, shape: Shape) -> None:
        super().__init__()
        self.past_only = past_only
        self.correction = correction
        self.shape = shape

    def forward(self, inputs: Inputs) -> Tensor:
        corrected = self.correction(inputs.ahead[..., self.shape.ahead : -1])
        if self.past_only is None:
            return corrected
        leads = self.shape.leads
        near = inputs.ahead[:, :leads]
        past_only = self.past_only(inputs._replace(ahead=near[..., : self.shape.ahead]))
        mixed = torch.lerp(corrected[:, :leads], past_only, weight=near[..., -1:])
        return torch.cat([mixed, corrected[:, leads:]], dim=1)
