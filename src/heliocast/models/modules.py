"""The `nn.Module`s of the built-in networks."""

from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor, nn

from heliocast.models.network import Inputs, Shape

AHEAD_GAIN = 0.1
LEAD_DROPOUT = 0.1
# A product is hard for a small network to learn, so it gives these features a weight outright.
GATED = ("persistence", "last error", "error 3h", "index")
GATE_GAIN = 0.5
FIRST_SPREAD = 0.5  # of the quantiles before any training, in the model's units


class Linear(nn.Module):
    def __init__(self, shape: Shape, intercept: bool) -> None:
        super().__init__()
        self.layer = nn.Linear(shape.recent, shape.leads, bias=intercept)

    def forward(self, inputs: Inputs) -> Tensor:
        return self.layer(inputs.recent)[..., None]


class LastState(nn.Module):
    def __init__(self, channels: int, units: int, layers: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(channels, units, layers, batch_first=True)

    def forward(self, past: Tensor) -> Tensor:
        _, (hidden, _) = self.lstm(past)
        return hidden[-1]


class ChannelsFirst(nn.Module):
    def forward(self, past: Tensor) -> Tensor:
        return past.transpose(1, 2)


class LinearHead(nn.Module):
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
        return output[:, :leads] + AHEAD_GAIN * ahead @ output[:, leads:]


class LeadHead(nn.Module):
    """One small network for all leads, which corrects the weather forecast of each.

    The encoded past fades with the lead, so that a day ahead it cannot serve to tell one training
    day from another.

    Args:
        size: The width of what `dense` gives, and of this network.
        names: The names of the features in `Inputs.ahead`.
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
        self.encoder, self.dense = encoder, dense
        self.prior, self.fading, self.wanted = map(names.index, ("prior", "fading", "wanted"))
        self.from_past = nn.Linear(size, size, bias=False)
        self.from_ahead = nn.Linear(len(names), size)
        self.hidden = nn.Sequential(
            nn.SiLU(), nn.Dropout(LEAD_DROPOUT), nn.Linear(size, size), nn.SiLU()
        )
        self.gated = [names.index(name) for name in GATED if name in names]
        self.gates = nn.Linear(size, len(self.gated))
        self.output = nn.Linear(size, 1 + len(levels))
        with torch.no_grad():
            self.output.weight *= 0.1
            self.output.bias[:] = FIRST_SPREAD * torch.tensor(
                [0, *map(NormalDist().inv_cdf, levels)]
            )

    def forward(self, inputs: Inputs) -> Tensor:
        past, recent, ahead = inputs
        state = self.dense(torch.cat([self.encoder(past), recent], dim=1))
        # Most leads are night or not asked for, and need no work.
        issue, lead = ahead[..., self.wanted].nonzero(as_tuple=True)
        features = ahead[issue, lead]
        faded = features[:, self.fading, None] * self.from_past(state).index_select(0, issue)
        hidden = self.hidden(self.from_ahead(features) + faded)
        weighed = (self.gates(hidden) * features[:, self.gated]).sum(dim=1, keepdim=True)
        change = self.output(hidden) + GATE_GAIN * weighed
        outputs = change.new_zeros(*ahead.shape[:2], change.shape[1])
        return outputs.index_put((issue, lead), change) + ahead[..., self.prior, None]
