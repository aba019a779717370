"""Dense layers on the flat window, as in Lauret et al."""

from torch import nn

from heliocast.models.deep import DeepNetwork
from heliocast.models.network import Shape


class Mlp(DeepNetwork):
    def build_encoder(self, shape: Shape) -> tuple[nn.Module, int]:
        return nn.Flatten(), shape.window * shape.channels
