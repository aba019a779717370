"""LSTM layers (Hochreiter and Schmidhuber, 1997), then dense ones, as in Marikkar et al."""

from dataclasses import dataclass

from torch import nn

from heliocast.models.deep import DeepNetwork, Layers, Units
from heliocast.models.modules import LastState
from heliocast.models.network import Shape


@dataclass(kw_only=True, eq=False)
class Lstm(DeepNetwork):
    lstm_layers: Layers
    lstm_units: Units

    def build_encoder(self, shape: Shape) -> tuple[nn.Module, int]:
        return LastState(shape.channels, self.lstm_units, self.lstm_layers), self.lstm_units
