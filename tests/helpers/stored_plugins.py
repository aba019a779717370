"""A user's module, as the models in `saved_inputs` name it. They hold its hash: do not edit it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from heliocast import Model, Network


class Gru(nn.Module):
    def __init__(self, channels, window, units):
        super().__init__()
        self.gru = nn.GRU(channels, units, batch_first=True)

    def forward(self, past):
        return self.gru(past)[0][:, -1]


class Sum(nn.Module):
    """Reads each of the three inputs, so a change to any of them changes its forecast."""

    def __init__(self, shape, width):
        super().__init__()
        self.past = nn.Linear(shape.window * shape.channels, width)
        self.recent = nn.Linear(shape.recent, width)
        self.ahead = nn.Linear(shape.ahead, width)
        self.leads = nn.Parameter(torch.zeros(shape.leads, width))
        self.output = nn.Linear(width, shape.outputs)

    def forward(self, inputs):
        known = self.past(inputs.past.flatten(1)) + self.recent(inputs.recent)
        return self.output(torch.tanh(known[:, None] + self.ahead(inputs.ahead) + self.leads))


@dataclass(kw_only=True, eq=False)
class Summed(Network):
    width: int

    def build(self, shape):
        return Sum(shape, self.width)


@dataclass(kw_only=True, eq=False)
class Debiased(Model):
    """The weather forecast less its mean error, mixed with the last measurement."""

    reads_nwp = True

    def fit(self, batch):
        errors = batch.nwp["forecast"] - batch.target
        self.state = {"bias": np.array([np.nanmean(errors[batch.target_mask])])}

    def predict(self, batch):
        return 0.7 * (batch.nwp["forecast"] - self.state["bias"]) + 0.3 * batch.past(1)
