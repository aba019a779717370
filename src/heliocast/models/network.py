"""What the neural models share: their inputs, their weights and their training settings."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count, Positive
from heliocast.features.batch import Batch
from heliocast.features.context import context_history
from heliocast.features.known_ahead import INDEX_SPREAD, TYPICAL_INDEX
from heliocast.features.named import Features, joined
from heliocast.features.nwp import affordable, fading
from heliocast.models.base import Model

WEIGHTS = "weights."
STEPS_AN_EPOCH = 64
# A plant's curve and a weather forecast's errors drift with the season. With less than a year of
# them a network learns that drift as if it were a law, unless its weights decay faster.
MAX_DECAY_FACTOR = 20
PERSISTENCE_GAIN = 5
PERSISTENCE_STEPS = 3
# A first guess at the centred clear-sky index, which a network need only correct.
PRIOR = {"index": 0.6, "ghi index of day": 0.2, "error 10d": 0.3, "last error": 0.2}
PRIOR_PERSISTENCE = 0.6


class Inputs(NamedTuple):
    """What a network's module is called with: float32 tensors at about unit scale.

    Attributes:
        past: (batch, window, channels), oldest first. Channel 0 is the transformed target.
        recent: (batch, recent): summaries of the last hours and days, and the site.
        ahead: (batch, leads, ahead): the sun and any weather forecast at each lead.
    """

    past: Tensor
    recent: Tensor
    ahead: Tensor


class Shape(NamedTuple):
    """The sizes of `Inputs`. `outputs` counts the forecast and its quantiles."""

    window: int
    channels: int
    recent: int
    leads: int
    ahead: int
    outputs: int


@dataclass(kw_only=True, eq=False)
class Network(Model):
    """A model that Lightning fits by gradient descent. A subclass writes `build`.

    It gets the features, the loss, quantiles, curves, resuming and saving. The fields below are
    keys of its YAML file, beside any that the subclass adds.
    """

    window: Count = 8
    epochs: int = 6
    batch_size: Count | Literal["auto"] = "auto"
    learning_rate: Positive = 0.008
    weight_decay: float = 0.0
    schedule: Literal["one_cycle", "step", "constant"] = "one_cycle"
    drop_period: Count = 10
    drop_factor: Positive = 0.1
    patience: Count | None = 4  # None keeps the last epoch
    loss: Literal["irradiance", "transformed"] = "irradiance"
    context: bool = True
    day_of_year: bool = False
    by_site: bool = True  # pooled sites are told apart
    module: nn.Module = field(init=False, repr=False)
    refit_epochs: int | None = field(default=None, init=False, repr=False)  # chosen on validation
    decay_factor: float = field(default=1.0, init=False, repr=False)

    reads_nwp = True

    def build(self, shape: Shape) -> nn.Module:
        """A module from `Inputs` to a tensor of shape (batch, shape.leads, shape.outputs)."""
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

    def batch_size_for(self, examples: int) -> int:
        """`auto` gives a short history enough steps to learn in, and a long one quick epochs."""
        if self.batch_size == "auto":
            return int(np.clip(examples // STEPS_AN_EPOCH, 16, 512))
        return self.batch_size

    def fit(self, batch: Batch) -> None:
        """Size the network, and leave its weights at their seeded start."""
        self.state = {"sites": np.array(batch.timeline.site.max() * self.by_site + 1)}
        days = batch.days
        if batch.timeline.is_power or self.task.nwp:
            self.decay_factor = min(max(365 / max(days, 1), 1) ** 2, MAX_DECAY_FACTOR)
        if self.task.nwp:
            # Unfaded, the last index would only tell the training days apart.
            names = [name for name in self._ahead(batch[:1]).names if name != "last"]
            self.state["ahead"] = np.array(affordable(names, days))
        inputs = self.inputs(batch[:1])
        sizes = [*inputs.past.shape[1:], inputs.recent.shape[1], *inputs.ahead.shape[1:]]
        self.state["shape"] = np.array([*sizes, 1 + len(self.levels)])
        self.restore()
        with torch.inference_mode():
            given = getattr(self.module(inputs), "shape", None)
        if given != (expected := (1, batch.leads, self.shape.outputs)):
            raise HeliocastError(
                f"The module of {type(self).__name__} gave the shape {given}. Give a tensor of "
                f"shape (batch, shape.leads, shape.outputs), here {expected}."
            )

    def keep(self, weights: dict[str, Tensor]) -> None:
        """Take these as the fitted weights."""
        for name, tensor in weights.items():
            plain = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
            self.state[WEIGHTS + name] = plain.cpu().numpy().copy()
        self.restore()

    def restore(self) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.seed)
            module = self.build(self.shape).eval()
        stored = {
            name.removeprefix(WEIGHTS): torch.tensor(array)
            for name, array in self.state.items()
            if name.startswith(WEIGHTS)
        }
        if stored:
            try:
                module.load_state_dict(stored)
            except RuntimeError:
                raise HeliocastError(
                    f"The saved weights do not fit the module that {type(self).__name__} now "
                    "builds. Use the code that it was trained with, or train again."
                ) from None
        self.module = module

    def predict(self, batch: Batch) -> np.ndarray:
        with torch.inference_mode():
            return self.module(self.inputs(batch)).double().numpy()

    def inputs(self, batch: Batch) -> Inputs:
        lags = self.lags
        past = [batch.past(lags)[..., None], batch.weather(lags), batch.inside(lags)]
        recent = [np.zeros((len(batch), 0))]
        if self.context:
            recent += [batch.recent.values, *(part[:, -1] for part in past)]
            past.append(batch.moves(lags))
            recent += (
                [np.column_stack(list(sites.values()))] if (sites := self._sites(batch)) else []
            )
        if self.day_of_year:
            recent.append(batch.season_of_year)
        ahead = self._ahead(batch)
        chosen = ahead.select(self.state["ahead"]) if "ahead" in self.state else ahead.values
        return Inputs(_tensor(past), _tensor(recent), torch.from_numpy(chosen))

    def _ahead(self, batch: Batch) -> Features:
        """The features of each lead."""
        parts = [batch.ahead, _persistence(batch)] if self.context else []
        if self.task.nwp:
            parts.append(self._for_each_lead(batch))
        return joined(*parts, batch.nwp)

    def _for_each_lead(self, batch: Batch) -> Features:
        timeline, future, nwp = batch.timeline, batch.future_rows, batch.nwp
        index = nwp.select(PRIOR) @ np.array(list(PRIOR.values()), dtype=np.float32)
        fade, recent = fading(self.task, future - batch.last_rows[:, None]), batch.recent
        persistence = fade * recent["known"][:, None] * (recent["last index"][:, None] - index)
        index += PRIOR_PERSISTENCE * fade * persistence
        guess = (TYPICAL_INDEX + INDEX_SPREAD * index).clip(0) * timeline.clear_sky[future]
        columns = {
            "prior": batch.transform(guess),
            "fading": fade,
            "persistence": persistence,
            "wanted": batch.wanted & ~timeline.dark[future] | batch.in_sequence,
            **{name: each[:, None] for name, each in self._sites(batch).items()},
        }
        return Features.of(columns)

    def _sites(self, batch: Batch) -> dict[str, np.ndarray]:
        count, site = int(self.state["sites"]), batch.site
        return {f"site {number}": site == number for number in range(count)} if count > 1 else {}


def _persistence(batch: Batch) -> Features:
    """The last index and the last hour's, at each lead, so that the head can weigh them."""
    steps = batch.future_rows - batch.last_rows[:, None]
    fade = np.exp((1 - steps) / PERSISTENCE_STEPS, dtype=np.float32)
    last, hour = PERSISTENCE_GAIN * batch.recent.select(["last index", "mean 1h"]).T[..., None]
    return Features.of({"last, fading": last * fade, "last": last, "hour, fading": hour * fade})


def _tensor(parts: list[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.concatenate(parts, axis=-1, dtype=np.float32))
