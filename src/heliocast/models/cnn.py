"""Convolutions with average pooling, then dense layers (Marikkar et al.)."""

from dataclasses import dataclass

from torch import nn

from heliocast.core.settings import Count
from heliocast.models.deep import DeepNetwork, Layers, Units
from heliocast.models.modules import ChannelsFirst
from heliocast.models.network import Shape


@dataclass(kw_only=True, eq=False)
class Cnn(DeepNetwork):
    conv_layers: Layers
    kernels: Units
    kernel_size: Units
    pooling: Count

    def build_encoder(self, shape: Shape) -> tuple[nn.Module, int]:
        layers = nn.Sequential(ChannelsFirst())
        channels, length = shape.channels, shape.window
        for _ in range(self.conv_layers):
            pooling = min(self.pooling, length)
            # Padded at the old end, so that any kernel fits and pooling keeps the newest lag.
            layers.append(nn.ZeroPad1d((self.kernel_size - 1 + -length % pooling, 0)))
            layers.append(nn.Conv1d(channels, self.kernels, self.kernel_size))
            layers.extend([nn.ReLU(), nn.AvgPool1d(pooling)])
            channels, length = self.kernels, -(-length // pooling)
        return layers.append(nn.Flatten()), channels * length
