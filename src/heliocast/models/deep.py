"""Networks that encode their window, and end in a shared head."""

from dataclasses import dataclass
from typing import Annotated, Literal

from torch import nn

from heliocast.core.settings import Fraction, Range
from heliocast.models.modules import LeadHead, LinearHead
from heliocast.models.network import Network, Shape

ACTIVATIONS = {"relu": nn.ReLU, "gelu": nn.GELU, "silu": nn.SiLU, "tanh": nn.Tanh}
Layers = Annotated[int, Range(above=0, max=32)]
Units = Annotated[int, Range(above=0, max=4096)]


@dataclass(kw_only=True, eq=False)
class DeepNetwork(Network):
    dense_layers: Layers
    dense_units: Units
    activation: Literal["relu", "gelu", "silu", "tanh"]
    dropout: Fraction

    def build_encoder(self, shape: Shape) -> tuple[nn.Module, int]:
        """A module from the past to a flat code, and the code's size."""
        raise NotImplementedError

    def build(self, shape: Shape) -> nn.Module:
        encoder, size = self.build_encoder(shape)
        size += shape.recent
        dense = nn.Sequential()
        for _ in range(self.dense_layers):
            dense.extend([nn.Linear(size, self.dense_units), ACTIVATIONS[self.activation]()])
            size = self.dense_units
        dense.append(nn.Dropout(self.dropout))
        if "ahead" in self.state:
            return LeadHead(encoder, dense, size, self.state["ahead"].tolist(), self.levels)
        return LinearHead(encoder, dense, size, shape)
