"""A network that ships fitted, for sites with little or no history."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR, MINUTE, format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count, Fraction
from heliocast.features.batch import Batch
from heliocast.features.task import Task
from heliocast.features.transforms import State
from heliocast.models.lstm import Lstm
from heliocast.models.network import WEIGHTS, Shape

FOLDER = Path(__file__).resolve().parent / "weights"
STEPS = (15 * MINUTE, 30 * MINUTE, HOUR)
HORIZON = 6 * HOUR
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
    reads_nwp = False

    def __post_init__(self) -> None:
        task = self.task
        require_step(task.step)
        if task.span * task.step > HORIZON:
            raise HeliocastError(
                f"model=pretrained reaches {format_duration(HORIZON)} ahead. "
                "Shorten horizon, or train another model."
            )
        if any(not LEVELS[0] <= level <= LEVELS[-1] for level in task.quantiles):
            raise HeliocastError(
                f"model=pretrained has quantiles from {LEVELS[0]} to {LEVELS[-1]}. "
                "Keep quantiles within those."
            )

    def fit(self, batch: Batch) -> None:
        self.take_shipped_weights()

    def take_shipped_weights(self) -> None:
        """The output layer is linear, so its rows can be cut and mixed to suit the task."""
        arrays = shipped(self.task)
        state = {key: value for key, value in arrays.items() if key.startswith(WEIGHTS)}
        shape = Shape(*arrays["shape"].tolist())
        rows = np.r_[self.task.steps - 1, shape.leads : shape.leads + shape.ahead]
        for name in (f"{WEIGHTS}output.weight", f"{WEIGHTS}output.bias"):
            by_output = state[name].reshape(-1, shape.outputs, *state[name].shape[1:])[rows]
            mixed = np.einsum("no,ro...->rn...", output_mix(self.task), by_output)
            state[name] = mixed.reshape(-1, *state[name].shape[1:]).astype(np.float32)
        shape = shape._replace(leads=self.task.leads, outputs=1 + len(self.levels))
        self.state = state | {"shape": np.array(shape), "sites": np.array(1)}
        self.restore()


def require_step(step: pd.Timedelta) -> None:
    if step not in STEPS:
        raise HeliocastError(
            f"model=pretrained covers steps of 15min, 30min and 1h, and this one is "
            f"{format_duration(step)}. Set data.step, or train another model."
        )


def shipped(task: Task) -> State:
    with np.load(FOLDER / f"{format_duration(task.step)}.npz", allow_pickle=False) as arrays:
        return dict(arrays)


def output_mix(task: Task) -> np.ndarray:
    """The matrix from the shipped mean and quantiles to the task's, by interpolation."""
    mix = np.zeros((1 + len(task.quantiles), 1 + len(LEVELS)))
    mix[0, 0] = 1
    for column, basis in enumerate(np.eye(len(LEVELS)), start=1):
        mix[1:, column] = np.interp(task.quantiles, LEVELS, basis)
    return mix
