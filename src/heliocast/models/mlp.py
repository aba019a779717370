"""`model=mlp`: a multilayer perceptron on the last measurements, as in Lauret et al."""

from torch import nn

from heliocast.models.deep import DeepNetwork
from heliocast.models.network import Shape


class Mlp(DeepNetwork):
    """A network whose window goes, flattened, straight into the dense layers of deep.py."""

    def build_encoder(self, shape: Shape) -> tuple[nn.Module, int]:
        return nn.Flatten(), shape.window * shape.channels
