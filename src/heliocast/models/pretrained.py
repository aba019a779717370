"""`model=pretrained`: networks that ship fitted, for sites with little or no history.

- Without a weather forecast, an LSTM for each of three steps forecasts from the past measurements
  alone. It is called the past-only network.
- With a weather forecast, `Correction` takes over after the first leads. It is a small network
  that corrects the weather forecast, for any site, provider or step. Its weights depend on
  `lead_features` and their order.
- Beyond two days, the result is mixed with what the networks give without a weather forecast.

This file loads the shipped weights, and adapts them to the task's leads and quantiles.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from heliocast.core.clock import DAY, HOUR, MINUTE, format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count, Fraction
from heliocast.features.batch import Batch
from heliocast.features.context import LOW_SUN_DAMPING
from heliocast.features.known_ahead import INDEX_SPREAD, TYPICAL_INDEX
from heliocast.features.named import Features
from heliocast.features.task import Task
from heliocast.features.track_record import record_history
from heliocast.features.transforms import State
from heliocast.models.lstm import Lstm
from heliocast.models.network import WEIGHTS, Inputs, Shape

FOLDER = Path(__file__).resolve().parent / "weights"
STEPS = (15 * MINUTE, 30 * MINUTE, HOUR)
HORIZON = 6 * HOUR  # without a weather forecast
NWP_HORIZON = 7 * DAY
LEARNED_HORIZON = 48 * HOUR  # the network has seen no weather forecast for further ahead
NWP = "nwp"  # the name of the weights that correct a weather forecast
# The quantiles that the shipped networks give. Others are interpolated between them.
LEVELS = (0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99)
# The weights were learned on these inputs and no others.
LAYOUT = {"transforms": ["clear_sky_index"], "covariates": False, "strategy": "direct"}

# The network that corrects a weather forecast.
UNITS = 64
PRIOR_WEIGHT = 0.7  # the forecast clear-sky index has this weight in the network's first guess
SKY = (
    "ghi index",
    *(f"ghi index {hours:+d}h" for hours in (-3, -2, -1, 1, 2, 3)),
    "ghi index of day",
    "ghi index range",
)
# A feature of `Batch.track_record` falls by a factor of e in this many hours ahead, by its window.
MEMORY = {"1h": 3.0, "3h": 6.0, "1d": 24.0}
# The lead at which the past-only network's share has fallen by a factor of e.
HANDOVER = 50 * MINUTE
# Means over shorter intervals vary more. The spread goes as this power of the step.
SPREAD_EXPONENT = -0.08
LOW_SUN_GHI = 100  # W/m²; at this clear-sky GHI, the feature "low sun" has fallen to 1/e


@dataclass(kw_only=True, eq=False)
class Pretrained(Lstm):
    """The shipped networks as a model. With `epochs` above zero, training fine-tunes them."""

    window: Count = field(default=8, init=False)
    lstm_layers: Count = field(default=1, init=False)
    lstm_units: Count = field(default=24, init=False)
    dense_layers: Count = field(default=2, init=False)
    dense_units: Count = field(default=96, init=False)
    activation: Literal["silu"] = field(default="silu", init=False)
    dropout: Fraction = field(default=0.0, init=False)
    context: bool = field(default=True, init=False)
    day_of_year: bool = field(default=False, init=False)
    by_site: bool = field(default=False, init=False)

    learns = False
    fixed_keys = LAYOUT

    def __post_init__(self) -> None:
        task = self.task
        require_step(task.step, task.nwp)
        if not task.nwp and task.span * task.step > HORIZON:
            raise HeliocastError(
                f"model=pretrained reaches {format_duration(HORIZON)} ahead, or 7d with weather "
                "forecasts. Shorten horizon, give data.nwp, or train another model."
            )
        if task.leads * task.step > NWP_HORIZON and not task.tomorrow:
            raise HeliocastError(
                "model=pretrained reaches 7d ahead. Shorten horizon, or train another model."
            )
        if any(not LEVELS[0] <= level <= LEVELS[-1] for level in task.quantiles):
            raise HeliocastError(
                f"model=pretrained has quantiles from {LEVELS[0]} to {LEVELS[-1]}. "
                "Keep quantiles within those."
            )

    @property
    def further_history(self) -> int:
        if self.task.nwp:
            return max(super().further_history, record_history(self.task))
        return super().further_history

    def fit(self, batch: Batch) -> None:
        self.take_shipped_weights()

    def take_shipped_weights(self) -> None:
        """Make the model ready to forecast, without any data."""
        weights, shape = _past_only_weights(self.task)
        self.state = {"shape": np.array(shape), "sites": np.array(1)}
        if self.task.nwp:
            weights = {f"past_only.{name}": each for name, each in weights.items() if shape.leads}
            weights |= {f"correction.{n}": each for n, each in _nwp_weights(self.task).items()}
        self.state |= {WEIGHTS + name: each for name, each in weights.items()}
        self.restore()

    def build(self, shape: Shape) -> nn.Module:
        past_only = super().build(shape)
        if not self.task.nwp:
            return past_only
        features = self.state[f"{WEIGHTS}correction.hidden.0.weight"].shape[1]
        correction = Correction(features, shape.outputs)
        return Handover(past_only if shape.leads else None, correction, shape)

    def predict(self, batch: Batch) -> np.ndarray:
        outputs = super().predict(batch)
        lead_days = (batch.steps - self.task.delay) * (self.task.step / DAY)
        is_far = lead_days > LEARNED_HORIZON / DAY
        if not (self.task.nwp and is_far.any()) or self.task.tomorrow:
            return outputs
        without_run = super().predict(replace(batch, without_nwp=np.ones(len(batch), dtype=bool)))
        trust = batch.trust_in_runs(lead_days[is_far])
        outputs[:, is_far] = faded(outputs[:, is_far], without_run[:, is_far], trust, self.levels)
        return outputs

    def inputs(self, batch: Batch) -> Inputs:
        inputs = super().inputs(batch)
        if not self.task.nwp:
            return inputs
        past_only_features = inputs.ahead.numpy()[..., : self.shape.ahead]
        parts = [
            past_only_features,
            lead_features(batch, self.task).values,
            past_share(batch, self.task)[..., None],
        ]
        ahead = np.concatenate(parts, axis=-1, dtype=np.float32)
        return inputs._replace(ahead=torch.from_numpy(ahead))

    def feature_names(self, batch: Batch) -> dict[str, list[str]]:
        names = super().feature_names(batch)
        if self.task.nwp:
            past_only = names["ahead"][: self.shape.ahead]
            names["ahead"] = [*past_only, *lead_features(batch, self.task).names, "past share"]
        return names


def lead_features(batch: Batch, task: Task) -> Features:
    """The inputs of `Correction`, shape (issue times, leads, features).

    The first is the weather forecast of the target, as a centred clear-sky index.
    """
    nwp = batch.nwp
    has_run = 1 - nwp["missing"]
    # `Correction` learned from hourly data, so shorter leads count as one hour.
    hours = np.maximum(batch.steps * (task.step / HOUR), 1)
    record = batch.track_record
    fading = {}
    for name in record.names:
        window = name.split()[-1]
        fading[name] = record[name][:, None] * np.exp((1 - hours) / MEMORY.get(window, np.inf))
        if "error" in name:  # a forecast's past errors say nothing where there is no forecast
            fading[name] = fading[name] * has_run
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
            **fading,
        }
    )


def past_share(batch: Batch, task: Task) -> np.ndarray:
    """The past-only network's share of the forecast, shape (issue times, leads).

    It is 1 where there is no weather forecast, and otherwise 0 without a last clear-sky index.
    """
    share = np.exp(-((batch.steps * (task.step / HANDOVER)) ** 2)) * batch.recent["known"][:, None]
    return np.maximum(share, batch.nwp["missing"])


def faded(
    with_run: np.ndarray, without_run: np.ndarray, trust: np.ndarray, levels: Sequence[float]
) -> np.ndarray:
    """Mix the forecasts with and without a weather run, each (issue times, leads, 1 + quantiles).

    Args:
        trust: The share of `with_run`, from 0 to 1: (issue times, leads).
        levels: The levels of the quantiles, between 0 and 1.
    """
    change = with_run - without_run
    in_proportion = trust[..., None] * change
    # The variance that a run explains goes with the square of the trust. So a quantile moves
    # outwards in proportion, but inwards only by that square.
    side = np.sign(np.r_[0.5, levels] - 0.5)
    moves_inwards = side * change < 0
    return without_run + np.where(moves_inwards, trust[..., None] * in_proportion, in_proportion)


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


def require_step(step: pd.Timedelta, nwp: bool) -> None:
    """Refuse a step that the shipped networks cannot forecast."""
    if step >= DAY or (step not in STEPS and not nwp):
        raise HeliocastError(
            "model=pretrained covers steps of 15min, 30min and 1h, and with data.nwp any below a "
            f"day. This one is {format_duration(step)}. Set data.step, or train another model."
        )


def shipped(name: str) -> State:
    """The arrays of one shipped network. `name` is a step, such as `15min`, or `NWP`."""
    with np.load(FOLDER / f"{name}.npz", allow_pickle=False) as arrays:
        return dict(arrays)


def past_only_step(task: Task) -> pd.Timedelta:
    """The step of the shipped network to use: the task's, or the next longer, or the longest."""
    return next((step for step in STEPS if step >= task.step), STEPS[-1])


def past_only_arrays(task: Task) -> State:
    return shipped(format_duration(past_only_step(task)))


def output_mix(task: Task) -> np.ndarray:
    """The matrix from the shipped mean and quantiles to the task's, by interpolation."""
    mix = np.zeros((1 + len(task.quantiles), 1 + len(LEVELS)))
    mix[0, 0] = 1
    for column, basis in enumerate(np.eye(len(LEVELS)), start=1):
        mix[1:, column] = np.interp(task.quantiles, LEVELS, basis)
    return mix


def nwp_output_mix(task: Task) -> np.ndarray:
    """As `output_mix`, with the hourly quantiles widened or narrowed to suit the task's step."""
    mix = output_mix(task)
    factor = spread_factor(task)
    mix[1:] *= factor
    mix[1:, 1 + LEVELS.index(0.5)] += 1 - factor
    return mix


def _past_only_weights(task: Task) -> tuple[State, Shape]:
    """The past-only network's weights and shape, with its output layer cut to suit the task.

    That layer is linear, so its rows can be picked by lead and mixed by quantile. The shape has as
    many of the task's leads as the network reaches: none at a step above an hour.
    """
    arrays = past_only_arrays(task)
    weights = _weights(arrays)
    shape = Shape(*arrays["shape"].tolist())
    steps = task.steps[(task.steps <= shape.leads) & (task.step <= STEPS[-1])]
    # The layer has a block of rows for each lead, and then one for each feature of the leads.
    rows = np.r_[steps - 1, shape.leads : shape.leads + shape.ahead]
    for name in ("output.weight", "output.bias"):
        by_output = weights[name].reshape(-1, shape.outputs, *weights[name].shape[1:])[rows]
        mixed = np.einsum("no,ro...->rn...", output_mix(task), by_output)
        weights[name] = mixed.reshape(-1, *weights[name].shape[1:]).astype(np.float32)
    return weights, shape._replace(leads=len(steps), outputs=1 + len(task.quantiles))


def _nwp_weights(task: Task) -> State:
    weights = _weights(shipped(NWP))
    for name in ("output.weight", "output.bias"):
        weights[name] = (nwp_output_mix(task) @ weights[name]).astype(np.float32)
    return weights


def _weights(arrays: State) -> State:
    return {key.removeprefix(WEIGHTS): arrays[key] for key in arrays if key.startswith(WEIGHTS)}
