"""`model=cnn`: convolutions read the last measurements, and dense layers forecast from them.

The layout is that of Marikkar et al. The dense layers are in deep.py.
"""

from dataclasses import dataclass
from math import ceil

from torch import Tensor, nn

from heliocast.core.settings import Count
from heliocast.models.deep import DeepNetwork, Layers, Units
from heliocast.models.network import Shape


class ChannelsFirst(nn.Module):
    """From (batch, window, channels) to (batch, channels, window), as `nn.Conv1d` takes it."""

    def forward(self, past: Tensor) -> Tensor:
        return past.transpose(1, 2)


@dataclass(kw_only=True, eq=False)
class Cnn(DeepNetwork):
    """A network whose encoder is convolutions over time, each followed by average pooling.

    Attributes:
        conv_layers: The number of convolutions.
        kernels: The output channels of each.
        kernel_size: The steps that a kernel spans.
        pooling: The steps that are averaged into one after each convolution.
    """

    conv_layers: Layers
    kernels: Units
    kernel_size: Units
    pooling: Count

    def build_encoder(self, shape: Shape) -> tuple[nn.Module, int]:
        layers = nn.Sequential(ChannelsFirst())
        channels = shape.channels
        length = shape.window
        for _ in range(self.conv_layers):
            pooling = min(self.pooling, length)
            pooled_length = ceil(length / pooling)
            # Padded at the old end, so that any kernel fits and pooling keeps the newest lag.
            padding = (self.kernel_size - 1) + (pooled_length * pooling - length)
            layers.append(nn.ZeroPad1d((padding, 0)))
            layers.append(nn.Conv1d(channels, self.kernels, self.kernel_size))
            layers.append(nn.ReLU())
            layers.append(nn.AvgPool1d(pooling))
            channels = self.kernels
            length = pooled_length
        layers.append(nn.Flatten())
        return layers, channels * length
