"""`model=pretrained`: networks that ship fitted, for sites with little or no history.

An LSTM for each of three steps forecasts from past measurements alone ("past-only"). With a weather
forecast, it gives way after the first leads to the network in pretrained_nwp.py. This file loads
the shipped weights, and adapts them to the task's leads and quantiles.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import torch
from torch import nn

from heliocast.core.clock import DAY, HOUR, MINUTE, format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count, Fraction
from heliocast.features.batch import Batch
from heliocast.features.task import Task
from heliocast.features.track_record import record_history
from heliocast.features.transforms import State
from heliocast.models.lstm import Lstm
from heliocast.models.network import WEIGHTS, Inputs, Shape
from heliocast.models.pretrained_nwp import (
    Correction,
    Handover,
    lead_features,
    past_share,
    spread_factor,
)

FOLDER = Path(__file__).resolve().parent / "weights"
STEPS = (15 * MINUTE, 30 * MINUTE, HOUR)
HORIZON = 6 * HOUR  # without a weather forecast
NWP_HORIZON = 48 * HOUR
NWP = "nwp"  # the name of the weights that correct a weather forecast
# The quantiles that the shipped networks give. Others are interpolated between them.
LEVELS = (0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99)
# The weights were learned on these inputs and no others.
LAYOUT = {"transforms": ["clear_sky_index"], "covariates": False, "strategy": "direct"}


@dataclass(kw_only=True, eq=False)
class Pretrained(Lstm):
    """With `epochs` above zero, training fine-tunes the shipped weights."""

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
                f"model=pretrained reaches {format_duration(HORIZON)} ahead, or 48h with weather "
                "forecasts. Shorten horizon, give data.nwp, or train another model."
            )
        if task.leads * task.step > NWP_HORIZON and not task.tomorrow:
            raise HeliocastError(
                "model=pretrained reaches 48h ahead. Shorten horizon, or train another model."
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
    """The task's step, or else the next longer shipped one, whose leads it takes as its own."""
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
    """The same, with the hourly quantiles moved from their median to suit the task's step."""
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
