"""What the neural models share: their inputs, their dense head and their training settings."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from heliocast.core.settings import Count, Fraction, Positive
from heliocast.features.batch import Batch
from heliocast.features.context import context_history, context_of
from heliocast.models.base import Model

ACTIVATIONS = {"relu": nn.ReLU, "gelu": nn.GELU, "silu": nn.SiLU, "tanh": nn.Tanh}
WEIGHTS = "weights."
STEPS_AN_EPOCH = 64


class Inputs(NamedTuple):
    past: Tensor  # issue times, window, channels
    recent: Tensor  # issue times, features
    ahead: Tensor  # issue times, leads, features


class Shape(NamedTuple):
    window: int
    channels: int
    recent: int
    leads: int
    ahead: int
    outputs: int


@dataclass(kw_only=True, eq=False)
class Network(Model):
    """A model that the Trainer fits by gradient descent. A subclass writes `build`."""

    epochs: int
    batch_size: Count | Literal["auto"]
    learning_rate: Positive
    weight_decay: float = 0.0
    schedule: Literal["one_cycle", "step", "constant"] = "one_cycle"
    drop_period: Count = 10
    drop_factor: Positive = 0.1
    patience: Count | None = 4  # None keeps the last epoch
    loss: Literal["irradiance", "transformed"] = "irradiance"
    context: bool = False
    day_of_year: bool = False
    by_site: bool = True  # pooled sites are told apart
    _module: nn.Module | None = field(default=None, init=False, repr=False)

    def build(self, shape: Shape) -> nn.Module:
        """A module from `Inputs` to issue times by leads by outputs."""
        raise NotImplementedError

    @property
    def further_history(self) -> int:
        return context_history(self.task) if self.context else 0

    @property
    def by_gradient(self) -> bool:
        return self.epochs > 0

    @property
    def levels(self) -> tuple[float, ...]:
        """The quantiles that it learns beside the mean."""
        return self.task.quantiles

    @property
    def learns_quantiles(self) -> bool:
        return bool(self.levels)

    @property
    def shape(self) -> Shape:
        return Shape(*self.state["shape"].tolist())

    @property
    def module(self) -> nn.Module:
        if self._module is None:
            with torch.random.fork_rng(devices=[]):
                torch.manual_seed(self.seed)
                self._module = self.build(self.shape).eval()
            stored = {
                name.removeprefix(WEIGHTS): torch.tensor(array)
                for name, array in self.state.items()
                if name.startswith(WEIGHTS)
            }
            if stored:
                self._module.load_state_dict(stored)
        return self._module

    def batch_size_for(self, examples: int) -> int:
        """`auto` gives a short history enough steps to learn in, and a long one quick epochs."""
        if self.batch_size == "auto":
            return int(np.clip(examples // STEPS_AN_EPOCH, 16, 512))
        return self.batch_size

    def keep(self, weights: dict[str, Tensor]) -> None:
        """Take these as the fitted weights."""
        self.state |= {WEIGHTS + name: each.cpu().numpy().copy() for name, each in weights.items()}
        self._module = None

    def fit(self, batch: Batch) -> None:
        """Size the network, and leave its weights at their seeded start."""
        self.state = {"sites": np.array(batch.timeline.site.max() * self.by_site + 1)}
        past, recent, ahead = self.inputs(batch[:1])
        shape = [*past.shape[1:], recent.shape[1], *ahead.shape[1:], 1 + len(self.levels)]
        self.state["shape"] = np.array(shape)
        self._module = None

    def predict(self, batch: Batch) -> np.ndarray:
        with torch.inference_mode():
            return self.module(self.inputs(batch)).double().numpy()

    def inputs(self, batch: Batch) -> Inputs:
        lags = self.lags
        past = [batch.past(lags)[..., None], batch.weather(lags), batch.inside(lags)]
        recent = [np.zeros((len(batch), 0))]
        ahead = np.zeros((len(batch), batch.leads, 0), dtype=np.float32)
        if self.context:
            context = context_of(batch.timeline, self.task)
            summary = context.recent[batch.issue_rows]
            recent += [summary, *(part[:, -1] for part in past)]
            past.append(batch.at_lags(context.moves, lags))
            ahead = np.dstack([context.ahead.take(batch.future_rows, 0), _carried(batch, summary)])
            if (sites := int(self.state["sites"])) > 1:
                recent.append(np.eye(sites)[batch.site])
        if self.day_of_year:
            recent.append(batch.season_of_year)
        return Inputs(_tensor(past), _tensor(recent), torch.from_numpy(ahead))


@dataclass(kw_only=True, eq=False)
class DeepNetwork(Network):
    """A network that encodes its window and ends in the shared dense head."""

    window: Count
    dense_layers: Count
    dense_units: Count
    activation: Literal["relu", "gelu", "silu", "tanh"]
    dropout: Fraction

    def encoder(self, shape: Shape) -> tuple[nn.Module, int]:
        """A module from the past to a flat code, and the code's size."""
        raise NotImplementedError

    def build(self, shape: Shape) -> nn.Module:
        encoder, size = self.encoder(shape)
        size += shape.recent
        dense = nn.Sequential()
        for _ in range(self.dense_layers):
            dense.extend([nn.Linear(size, self.dense_units), ACTIVATIONS[self.activation]()])
            size = self.dense_units
        return EncoderWithHead(encoder, dense.append(nn.Dropout(self.dropout)), size, shape)


class EncoderWithHead(nn.Module):
    """Each lead has outputs of its own, and all share a learned weighting of what lies ahead."""

    def __init__(self, encoder: nn.Module, dense: nn.Module, size: int, shape: Shape) -> None:
        super().__init__()
        self.encoder, self.dense, self.shape = encoder, dense, shape
        self.output = nn.Linear(size, (shape.leads + shape.ahead) * shape.outputs)

    def forward(self, inputs: Inputs) -> Tensor:
        past, recent, ahead = inputs
        leads = self.shape.leads
        hidden = self.dense(torch.cat([self.encoder(past), recent], dim=1))
        output = self.output(hidden).unflatten(1, (-1, self.shape.outputs))
        return output[:, :leads] + 0.1 * ahead @ output[:, leads:]


def _carried(batch: Batch, summary: np.ndarray) -> np.ndarray:
    """The last index and the last hour's, at each lead, so that the head can weigh persistence."""
    fading = np.exp((batch.issue_rows[:, None] + 1 - batch.future_rows) / 3, dtype=np.float32)
    last, hour = 5 * summary[:, :1], 5 * summary[:, 1:2]
    return np.dstack([last * fading, np.broadcast_to(last, fading.shape), hour * fading])


def _tensor(parts: list[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.concatenate(parts, axis=-1, dtype=np.float32))
