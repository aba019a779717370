"""Users' models that keep a diary, and misbehave on request."""

import os
import signal
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from heliocast import Model
from heliocast.models.mlp import Mlp


def write(diary, line):
    with Path(diary).open("a") as file:
        file.write(f"{line}\n")


@dataclass(kw_only=True, eq=False)
class Constant(Model):
    """A fixed clear-sky index. A level of 2 raises, and one of 3 ends the process."""

    level: float
    diary: str

    def fit(self, batch):
        write(self.diary, f"constant {self.level}")
        if self.level == 2:
            raise ZeroDivisionError("rigged")
        if self.level == 3:
            os.kill(os.getpid(), signal.SIGKILL)

    def predict(self, batch):
        return np.full((len(batch), batch.leads), self.level)


@dataclass(kw_only=True, eq=False)
class Watched(Mlp):
    """Notes each training batch, and sends itself the signal in $RIGGED_SIGNAL at the 30th."""

    diary: str
    batches = 0

    def inputs(self, batch):
        if torch.is_grad_enabled() and len(batch) > 1 and "shape" in self.state:
            rank = torch.distributed.get_rank() if torch.distributed.is_initialized() else 0
            write(self.diary, f"rank{rank} {' '.join(map(str, batch.issue_rows))}")
            self.batches += 1
            if self.batches == 30 and "RIGGED_SIGNAL" in os.environ:
                os.kill(os.getpid(), getattr(signal, os.environ["RIGGED_SIGNAL"]))
        return super().inputs(batch)
