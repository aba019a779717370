"""Dense layers on the flat window."""

from torch import nn

from heliocast.models.network import DeepNetwork, Shape


class Mlp(DeepNetwork):
    def encoder(self, shape: Shape) -> tuple[nn.Module, int]:
        return nn.Flatten(), shape.window * shape.channels
