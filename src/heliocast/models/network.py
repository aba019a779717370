"""`Network`: the base class of the models that are a PyTorch module.

It turns a batch into tensors, keeps the module's weights in the model's state, and declares the
training settings. A subclass builds the module, and the training package fits it.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count, Positive
from heliocast.features.batch import Batch
from heliocast.features.context import context_history
from heliocast.features.inside import INSIDE
from heliocast.features.known_ahead import INDEX_SPREAD, TYPICAL_INDEX
from heliocast.features.named import Features, joined
from heliocast.features.nwp import fading, features_for_history
from heliocast.features.transforms import State
from heliocast.models.base import Model

WEIGHTS = "weights."  # the prefix of the module's weights in `state`
STEPS_AN_EPOCH = 64  # batch_size=auto aims at this many optimiser steps in an epoch
AUTO_BATCH_SIZES = (16, 512)  # the smallest and the largest
DAYS_PER_YEAR = 365
# A plant's curve and a weather forecast's errors drift with the season. With less than a year of
# data a network overfits to that season, so `weight_decay` is multiplied by up to this factor.
MAX_DECAY_FACTOR = 20
PERSISTENCE_GAIN = 5  # multiplies the last clear-sky index where it is a feature of each lead
PERSISTENCE_STEPS = 3  # that feature falls by a factor of e in this many steps
# The weights of weather features in a first guess at the clear-sky index, which a network corrects.
PRIOR = {"index": 0.6, "ghi index of day": 0.2, "error 10d": 0.3, "last error": 0.2}
PRIOR_PERSISTENCE = 0.6  # the weight of the last measurement in that guess, at the first step


def _no_class() -> dict[str, Any]:
    return {"_target_": None}


class Inputs(NamedTuple):
    """What a network's module is called with: float32 tensors at about unit scale.

    Attributes:
        past: (batch, window, channels), oldest first. Channel 0 is the transformed target.
        recent: (batch, recent): summaries of the last hours and days, the site and its neighbours.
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
    max_examples: Count | None = None  # the most in one epoch; each epoch draws a new sample
    batch_size: Count | Literal["auto"] = "auto"
    learning_rate: Positive = 0.008
    weight_decay: float = 0.0
    schedule: Literal["one_cycle", "step", "constant"] = "one_cycle"
    drop_period: Count = 10
    drop_factor: Positive = 0.1
    patience: Count | None = 4  # None keeps the last epoch
    loss: Literal["irradiance", "transformed"] = "irradiance"
    lead_weights: Literal["sqrt", "equal"] = "sqrt"
    # Each names a class in `_target_`, with its arguments beside it. Only training builds them.
    criterion: dict[str, Any] | None = field(default_factory=_no_class)  # else the squared error
    optimizer: dict[str, Any] | None = field(default_factory=_no_class)  # else AdamW
    scheduler: dict[str, Any] | None = field(default_factory=_no_class)  # else `schedule`
    context: bool = True
    day_of_year: bool = False
    by_site: bool = True  # whether a model of several sites is told which site an example is from
    module: nn.Module = field(init=False, repr=False)
    refit_epochs: int | None = field(default=None, init=False, repr=False)  # chosen on validation
    is_warm: bool = field(default=False, init=False, repr=False)  # see `continue_from`
    decay_factor: float = field(default=1.0, init=False, repr=False)

    reads_nwp = True
    reads_nearby = True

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

    @property
    def has_weights(self) -> bool:
        """Whether its weights were learned or given, and are no random start."""
        return any(name.startswith(WEIGHTS) for name in self.state)

    def epoch_size(self, examples: int) -> int:
        """The number of examples in one epoch, given how many there are in all."""
        return min(examples, self.max_examples or examples)

    def batch_size_for(self, examples: int) -> int:
        """`auto` gives a short history enough steps to learn in, and a long one quick epochs."""
        if self.batch_size == "auto":
            return int(np.clip(self.epoch_size(examples) // STEPS_AN_EPOCH, *AUTO_BATCH_SIZES))
        return self.batch_size

    def fit(self, batch: Batch) -> None:
        """Build the module, with seeded random weights. The Trainer fits them afterwards."""
        sites = batch.timeline.site.max() + 1 if self.by_site else np.int32(1)
        self.state = {"sites": np.array(sites)}
        self.is_warm = False
        days = batch.days
        if batch.timeline.is_power or self.task.nwp:
            times_in_a_year = max(DAYS_PER_YEAR / max(days, 1), 1)
            self.decay_factor = min(times_in_a_year**2, MAX_DECAY_FACTOR)
        if self.task.nwp:
            # "last" does not fall with the lead, so it would only help to memorise training days.
            names = [name for name in self._ahead(batch[:1]).names if name != "last"]
            self.state["ahead"] = np.array(features_for_history(names, days))
        inputs = self.inputs(batch[:1])
        sizes = [*inputs.past.shape[1:], inputs.recent.shape[1], *inputs.ahead.shape[1:]]
        self.state["shape"] = np.array([*sizes, 1 + len(self.levels)])
        self.restore()
        with torch.inference_mode():
            given = getattr(self.module(inputs), "shape", None)
        expected = (1, batch.leads, self.shape.outputs)
        if given != expected:
            raise HeliocastError(
                f"The module of {type(self).__name__} gave the shape {given}. Give a tensor of "
                f"shape (batch, shape.leads, shape.outputs), here {expected}."
            )

    def continue_from(self, earlier: State, examples: int) -> None:
        """Above `max_examples`, take the earlier weights, unless more data has brought more inputs.

        Below it a new start costs little, and does not learn the older examples twice.
        """
        has_same_inputs = all(
            np.array_equal(value, earlier.get(name, ())) for name, value in self.state.items()
        )
        if self.epoch_size(examples) < examples and has_same_inputs:
            self.state = dict(earlier)
            self.is_warm = self.has_weights
            self.restore()

    def keep(self, weights: dict[str, Tensor]) -> None:
        """Store these as the fitted weights, and load them into the module."""
        for name, tensor in weights.items():
            plain = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
            self.state[WEIGHTS + name] = plain.cpu().numpy().copy()
        self.restore()

    def restore(self) -> None:
        """Build the module from the seed, and load the weights in `state` if there are any."""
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
        """The tensors that the module is called with."""
        window = self.lags
        past = [batch.past(window)[..., None], batch.weather(window), batch.inside(window)]
        recent = [np.zeros((len(batch), 0))]
        if self.context:
            recent.append(batch.recent.values)
            recent.extend(channels[:, -1] for channels in past)
            recent.extend(is_site[:, None] for is_site in self._site_flags(batch).values())
            past.append(batch.moves(window))
        if self.day_of_year:
            recent.append(batch.season_of_year)
        recent.append(batch.nearby.values)
        features = self._ahead(batch)
        ahead = features.select(self.state["ahead"]) if "ahead" in self.state else features.values
        return Inputs(_tensor(past), _tensor(recent), torch.from_numpy(ahead))

    def feature_names(self, batch: Batch) -> dict[str, list[str]]:
        """For each of the `inputs` of a training batch, the names along its last axis."""
        view = batch.training
        past = ["target", *map(str, view.covariates.state.get("names", []))]
        if view.inside.shape[1]:
            past += INSIDE
        recent: list[str] = []
        if self.context:
            recent += batch.recent.names
            recent += [f"last {name}" for name in past]
            recent += self._site_flags(batch)
            past += view.context.moves.names
        if self.day_of_year:
            recent += ["sine of day of year", "cosine of day of year"]
        recent += [f"nearby {name}" for name in batch.nearby.names]
        ahead = self.state.get("ahead", self._ahead(batch).names)
        return {"past": past, "recent": recent, "ahead": [str(name) for name in ahead]}

    def _ahead(self, batch: Batch) -> Features:
        """The features of each lead."""
        parts = [batch.ahead, _persistence(batch)] if self.context else []
        if self.task.nwp:
            parts.append(self._first_guess(batch))
        return joined(*parts, batch.nwp)

    def _first_guess(self, batch: Batch) -> Features:
        """A guess from the weather forecast and the last measurement, for the head to correct.

        The guess is the feature `prior`. `fading` is the weight of the past at each lead, and
        `wanted` marks the leads to forecast. `index` is a centred clear-sky index.
        """
        timeline = batch.timeline
        future = batch.future_rows
        recent = batch.recent
        index = batch.nwp.select(PRIOR) @ np.array(list(PRIOR.values()), dtype=np.float32)
        fade = fading(self.task, future - batch.last_rows[:, None])
        persistence = fade * recent["known"][:, None] * (recent["last index"][:, None] - index)
        index += PRIOR_PERSISTENCE * fade * persistence
        guess = (TYPICAL_INDEX + INDEX_SPREAD * index).clip(0) * timeline.clear_sky[future]
        wanted_by_day = batch.wanted & ~timeline.dark[future]
        columns = {
            "prior": batch.transform(guess),
            "fading": fade,
            "persistence": persistence,
            "wanted": wanted_by_day | batch.in_sequence,  # a recursion needs the night too
            **{name: is_site[:, None] for name, is_site in self._site_flags(batch).items()},
        }
        return Features.of(columns)

    def _site_flags(self, batch: Batch) -> dict[str, np.ndarray]:
        """For each site of a pooled run, a mask of its issue times. One site alone has none."""
        count = int(self.state["sites"])
        if count == 1:
            return {}
        return {f"site {number}": batch.site == number for number in range(count)}


def _persistence(batch: Batch) -> Features:
    """The last clear-sky index and the last hour's mean, as features that fall with the lead."""
    steps = batch.future_rows - batch.last_rows[:, None]
    fade = np.exp((1 - steps) / PERSISTENCE_STEPS, dtype=np.float32)
    last, hour = PERSISTENCE_GAIN * batch.recent.select(["last index", "mean 1h"]).T[..., None]
    return Features.of({"last, fading": last * fade, "last": last, "hour, fading": hour * fade})


def _tensor(parts: list[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.concatenate(parts, axis=-1, dtype=np.float32))
