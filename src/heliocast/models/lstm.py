"""LSTM layers, then dense ones."""

from dataclasses import dataclass

from torch import Tensor, nn

from heliocast.core.settings import Count
from heliocast.models.network import DeepNetwork, Shape


class LastState(nn.Module):
    def __init__(self, channels: int, units: int, layers: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(channels, units, layers, batch_first=True)

    def forward(self, past: Tensor) -> Tensor:
        _, (hidden, _) = self.lstm(past)
        return hidden[-1]


@dataclass(kw_only=True, eq=False)
class Lstm(DeepNetwork):
    lstm_layers: Count
    lstm_units: Count

    def encoder(self, shape: Shape) -> tuple[nn.Module, int]:
        return LastState(shape.channels, self.lstm_units, self.lstm_layers), self.lstm_units
