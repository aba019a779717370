"""The layers that `lstm`, `cnn`, `mlp` and `network` share.

Each of those supplies an encoder, which turns the window of past measurements into a vector.
Dense layers follow it, and then a head that gives the forecast and quantiles at each lead:
`LinearHead`, or `LeadHead` where there is a weather forecast.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Annotated, Literal

import torch
from torch import Tensor, nn

from heliocast.core.settings import Fraction, Range
from heliocast.models.network import Inputs, Network, Shape

ACTIVATIONS = {"relu": nn.ReLU, "gelu": nn.GELU, "silu": nn.SiLU, "tanh": nn.Tanh}
Layers = Annotated[int, Range(above=0, max=32)]
Units = Annotated[int, Range(above=0, max=4096)]

AHEAD_GAIN = 0.1  # keeps the features of the leads from swamping the output early in training
LEAD_DROPOUT = 0.1
# A small network is slow to learn a product. So `LeadHead` outputs a factor (a gate) for each of
# these features, and multiplies the feature by it.
GATED = ("persistence", "last error", "error 3h", "index")
GATE_GAIN = 0.5
INITIAL_WEIGHT_GAIN = 0.1  # so that an untrained network stays near the first guess
INITIAL_SPREAD = 0.5  # untrained quantiles have this standard deviation, in transformed units


@dataclass(kw_only=True, eq=False)
class DeepNetwork(Network):
    """An encoder, dense layers and a head. A subclass writes `build_encoder`."""

    dense_layers: Layers
    dense_units: Units
    activation: Literal["relu", "gelu", "silu", "tanh"]
    dropout: Fraction

    def build_encoder(self, shape: Shape) -> tuple[nn.Module, int]:
        """A module from (batch, window, channels) to (batch, size), and that size."""
        raise NotImplementedError

    def build(self, shape: Shape) -> nn.Module:
        encoder, size = self.build_encoder(shape)
        size += shape.recent
        dense = nn.Sequential()
        for _ in range(self.dense_layers):
            dense.extend([nn.Linear(size, self.dense_units), ACTIVATIONS[self.activation]()])
            size = self.dense_units
        dense.append(nn.Dropout(self.dropout))
        if "ahead" in self.state:  # the names of each lead's features, with a weather forecast
            return LeadHead(encoder, dense, size, self.state["ahead"].tolist(), self.levels)
        return LinearHead(encoder, dense, size, shape)


class LinearHead(nn.Module):
    """The whole network where there is no weather forecast.

    One linear layer gives each lead's outputs, and a weight for each feature of `Inputs.ahead`,
    which all leads share. `size` is the width of what `dense` gives.
    """

    def __init__(self, encoder: nn.Module, dense: nn.Module, size: int, shape: Shape) -> None:
        super().__init__()
        self.encoder = encoder
        self.dense = dense
        self.shape = shape
        self.output = nn.Linear(size, (shape.leads + shape.ahead) * shape.outputs)

    def forward(self, inputs: Inputs) -> Tensor:
        past, recent, ahead = inputs
        hidden = self.dense(torch.cat([self.encoder(past), recent], dim=1))
        output = self.output(hidden).unflatten(1, (-1, self.shape.outputs))
        by_lead = output[:, : self.shape.leads]
        feature_weights = output[:, self.shape.leads :]
        return by_lead + AHEAD_GAIN * ahead @ feature_weights


class LeadHead(nn.Module):
    """The whole network where there is a weather forecast.

    One small network, shared by all leads, corrects a first guess at each: the feature `prior`.
    The encoded past is scaled down as the lead grows. A day ahead it says little of the weather,
    and the network would only use it to memorise the training days.

    Args:
        size: The width of what `dense` gives, and of the small network.
        names: The names of the features in `Inputs.ahead`.
        levels: The quantiles to give beside the forecast.
    """

    def __init__(
        self,
        encoder: nn.Module,
        dense: nn.Module,
        size: int,
        names: Sequence[str],
        levels: Sequence[float],
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.dense = dense
        # Positions among the features.
        self.prior = names.index("prior")
        self.fading = names.index("fading")
        self.wanted = names.index("wanted")
        self.gated = [names.index(name) for name in GATED if name in names]

        self.from_past = nn.Linear(size, size, bias=False)
        self.from_ahead = nn.Linear(len(names), size)
        self.hidden = nn.Sequential(
            nn.SiLU(), nn.Dropout(LEAD_DROPOUT), nn.Linear(size, size), nn.SiLU()
        )
        self.gates = nn.Linear(size, len(self.gated))
        self.output = nn.Linear(size, 1 + len(levels))
        normal_quantiles = [NormalDist().inv_cdf(level) for level in levels]
        with torch.no_grad():
            self.output.weight *= INITIAL_WEIGHT_GAIN
            self.output.bias[:] = INITIAL_SPREAD * torch.tensor([0, *normal_quantiles])

    def forward(self, inputs: Inputs) -> Tensor:
        past, recent, ahead = inputs
        encoded = self.dense(torch.cat([self.encoder(past), recent], dim=1))
        # Most leads are night or not asked for, and need no work.
        issue, lead = ahead[..., self.wanted].nonzero(as_tuple=True)
        features = ahead[issue, lead]
        faded_past = features[:, self.fading, None] * self.from_past(encoded).index_select(0, issue)
        hidden = self.hidden(self.from_ahead(features) + faded_past)
        gated = (self.gates(hidden) * features[:, self.gated]).sum(dim=1, keepdim=True)
        correction = self.output(hidden) + GATE_GAIN * gated
        zeros = correction.new_zeros(*ahead.shape[:2], correction.shape[1])
        return zeros.index_put((issue, lead), correction) + ahead[..., self.prior, None]
