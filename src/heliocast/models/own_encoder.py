"""`model=network`: a user's `nn.Module` reads the past, and the layers of deep.py follow it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from heliocast.core.errors import HeliocastError
from heliocast.models.deep import DeepNetwork
from heliocast.models.network import Shape
from heliocast.models.registry import users_class


@dataclass(kw_only=True, eq=False)
class OwnEncoder(DeepNetwork):
    """A network with a user's encoder. `encoder` has its class as `_target_`, and its arguments."""

    encoder: dict[str, Any]

    def __post_init__(self) -> None:
        if not (isinstance(self.encoder, dict) and self.encoder.get("_target_")):
            raise HeliocastError(
                "model=network needs your nn.Module: add model.encoder._target_=module.Class."
            )
        self.encoder_class = users_class(
            str(self.encoder["_target_"]), nn.Module, "torch.nn.Module"
        )

    def build_encoder(self, shape: Shape) -> tuple[nn.Module, int]:
        """Build the user's module, and try it on two windows of zeros to find its output size."""
        arguments = {key: value for key, value in self.encoder.items() if key != "_target_"}
        arguments = {"channels": shape.channels, "window": shape.window, **arguments}
        try:
            encoder = self.encoder_class(**arguments)
        except TypeError as error:
            raise HeliocastError(
                f"{self.encoder['_target_']} cannot be built: {error}. It is given channels, "
                "window, and each +model.encoder.KEY=VALUE."
            ) from None
        with torch.no_grad():
            encoded = encoder.eval()(torch.zeros(2, shape.window, shape.channels))
        if not (isinstance(encoded, torch.Tensor) and encoded.ndim == 2 and len(encoded) == 2):
            raise HeliocastError(
                f"{self.encoder['_target_']} gave {getattr(encoded, 'shape', type(encoded))}. Its "
                "forward must turn (batch, window, channels) into one tensor, (batch, features)."
            )
        return encoder, encoded.shape[1]
