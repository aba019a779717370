"""Users' models that keep a diary, and misbehave on request."""

import os
import signal
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from lightning import Callback
from lightning.pytorch.loggers import Logger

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


class Watch(torch.nn.Module):
    """Notes each training batch, and sends itself the signal in $RIGGED_SIGNAL at the 30th."""

    def __init__(self, module, diary):
        super().__init__()
        self.module, self.diary, self.batches = module, diary, 0

    def forward(self, inputs):
        if self.training:
            rank = torch.distributed.get_rank() if torch.distributed.is_initialized() else 0
            rows = inputs.recent[:, -1].int().tolist()
            write(self.diary, f"rank{rank} {' '.join(map(str, rows))}")
            self.batches += 1
            if self.batches == 30 and "RIGGED_SIGNAL" in os.environ:
                os.kill(os.getpid(), getattr(signal, os.environ["RIGGED_SIGNAL"]))
        return self.module(inputs._replace(recent=inputs.recent[:, :-1]))


@dataclass(kw_only=True, eq=False)
class Watched(Mlp):
    """Hands its module each example's row, as a last input."""

    diary: str

    def build(self, shape):
        return Watch(super().build(shape._replace(recent=shape.recent - 1)), self.diary)

    def inputs(self, batch):
        inputs, rows = super().inputs(batch), torch.tensor(batch.last_rows[:, None]).float()
        return inputs._replace(recent=torch.cat([inputs.recent, rows], dim=1))


class DiaryLogger(Logger):
    name = version = "diary"

    def __init__(self, diary):
        super().__init__()
        self.diary = diary

    def log_hyperparams(self, params):
        pass

    def log_metrics(self, metrics, step=None):
        for name in metrics:
            write(self.diary, f"logged {name}")


class DiaryCallback(Callback):
    def __init__(self, diary):
        self.diary = diary

    def on_train_end(self, trainer, module):
        for _ in range(trainer.current_epoch):
            write(self.diary, f"callback saw loss/train {trainer.callback_metrics['loss/train']}")
