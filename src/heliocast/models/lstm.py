"""`model=lstm`: LSTM layers read the last measurements, and dense layers forecast from them.

The LSTM is Hochreiter and Schmidhuber's (1997), and the layout that of Marikkar et al. The dense
layers are in deep.py, and the inputs in network.py.
"""

from dataclasses import dataclass

from torch import Tensor, nn

from heliocast.models.deep import DeepNetwork, Layers, Units
from heliocast.models.network import Shape


class LstmEncoder(nn.Module):
    """From (batch, window, channels) to the top layer's last hidden state, (batch, units)."""

    def __init__(self, channels: int, units: int, layers: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(channels, units, layers, batch_first=True)

    def forward(self, past: Tensor) -> Tensor:
        _, (hidden, _) = self.lstm(past)
        return hidden[-1]


@dataclass(kw_only=True, eq=False)
class Lstm(DeepNetwork):
    """A network whose encoder is `lstm_layers` stacked LSTM layers of `lstm_units` each."""

    lstm_layers: Layers
    lstm_units: Units

    def build_encoder(self, shape: Shape) -> tuple[nn.Module, int]:
        return LstmEncoder(shape.channels, self.lstm_units, self.lstm_layers), self.lstm_units
