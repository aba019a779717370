"""What a network is trained with: its loss, its optimiser and its learning-rate schedule.

`model.criterion`, `model.optimizer` and `model.scheduler` each name a class in `_target_`, and give
its arguments beside that. They are built here and nowhere else, so forecasting never needs them.
"""

import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import Any, Literal

import numpy as np
import torch
from lightning import Trainer
from torch import Tensor, nn
from torch.optim import AdamW, Optimizer, lr_scheduler

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.settings import check
from heliocast.models.network import Network
from heliocast.models.registry import TORCH_MODULES, target_modules, users_class
from heliocast.training.examples import TensorBatch

# The weight of the mean pinball loss beside the forecast's loss. It grows with the number of
# quantiles: whoever asks for many wants the distribution more than its mean.
MIN_PINBALL_WEIGHT = 8.0
PINBALL_WEIGHT_PER_LEVEL = 2.0
MIN_CYCLE_STEPS = 10
WARM_UP_SHARE = 0.25  # the one-cycle schedule raises the learning rate for this share of its steps
# A refit runs this many epochs beyond the best one, since a cycle ends at a very low learning rate.
ANNEALING_EPOCHS = 3
STEPWISE_SCHEDULERS = (lr_scheduler.OneCycleLR, lr_scheduler.CyclicLR)


class ForecastLoss(nn.Module):
    """The loss of the forecast, by default its squared error, plus its quantiles' pinball loss.

    Args:
        steps: For each lead, how many intervals it lies after the last measurement.
    """

    levels: Tensor
    lead_weights: Tensor

    def __init__(self, network: Network, steps: np.ndarray) -> None:
        super().__init__()
        weights = torch.ones(len(steps))
        if network.lead_weights == "sqrt":
            # Near leads have smaller errors, which would otherwise count for little.
            weights = torch.tensor(steps).float() ** -0.5
        self.register_buffer("lead_weights", weights / weights.mean(), persistent=False)
        self.register_buffer("levels", torch.tensor(network.levels), persistent=False)
        levels = len(network.levels)
        self.pinball_weight = max(MIN_PINBALL_WEIGHT, PINBALL_WEIGHT_PER_LEVEL * levels)
        self.criterion = _criterion(network)

    def forward(self, outputs: Tensor, batch: TensorBatch) -> Tensor:
        """The mean loss of `outputs`, which have the shape (batch, leads, 1 + quantiles)."""
        errors = (batch.target[..., None] - outputs) * batch.scale[..., None]
        if self.criterion is None:
            losses = errors[..., 0].square()
        else:
            losses = _apply_criterion(self.criterion, outputs[..., 0], batch)
        if len(self.levels):
            quantile_errors = errors[..., 1:]
            pinball = quantile_errors * (self.levels - (quantile_errors < 0).float())
            losses = losses + self.pinball_weight * pinball.mean(dim=2)
        return (losses * self.lead_weights).mean()


def _apply_criterion(criterion: nn.Module, forecast: Tensor, batch: TensorBatch) -> Tensor:
    """The loss of each example and lead. The criterion sees only those that have a target."""
    known = batch.scale != 0
    forecast = batch.offset + batch.scale * forecast
    measured = batch.offset + batch.scale * batch.target
    losses = torch.zeros_like(forecast)
    if getattr(criterion, "reduction", None) == "none":
        losses[known] = criterion(forecast[known], measured[known]).to(losses.dtype)
        return losses
    # It gives one number for all its values, so each lead needs a call of its own.
    for lead in known.any(dim=0).nonzero().flatten().tolist():
        rows = known[:, lead]
        losses[rows, lead] = criterion(forecast[rows, lead], measured[rows, lead]).to(losses.dtype)
    return losses


def optimizer_and_schedule(
    network: Network, parameters: list[nn.Parameter], trainer: Trainer, has_validation: bool
) -> dict[str, Any]:
    """What the network's keys ask for, as `configure_optimizers` returns it."""
    # Fused, AdamW refuses to clip gradients under mixed precision.
    optimizer = _optimizer(network, parameters, fused=not trainer.gradient_clip_val)
    if network.schedule == "constant" and not is_set(network.scheduler):
        return {"optimizer": optimizer}
    steps = trainer.estimated_stepping_batches
    if not 0 <= steps < np.inf:
        if is_one_cycle(network):
            raise HeliocastError(
                "The one-cycle schedule must know when training ends. Give the Trainer "
                "max_epochs, or set model.schedule=constant."
            )
        steps = 0
    schedule = _schedule(network, optimizer, int(steps))
    if isinstance(schedule["scheduler"], lr_scheduler.ReduceLROnPlateau):
        validates = has_validation and trainer.limit_val_batches > 0
        schedule["monitor"] = "loss/validation" if validates else "loss/train"
        schedule["strict"] = False  # not every epoch need be validated
    return {"optimizer": optimizer, "lr_scheduler": schedule}


def check_optimization(network: Network) -> None:
    """Refuse a criterion, optimiser or scheduler that cannot be built."""
    _criterion(network)
    if is_set(network.optimizer) or is_set(network.scheduler):
        optimizer = _optimizer(network, [nn.Parameter(torch.zeros(1, 1))], fused=False)
        _schedule(network, optimizer, MIN_CYCLE_STEPS)


def epochs_of_refit(network: Network, best_epoch: int) -> int:
    """How many epochs a fit without validation should run, given the validated `best_epoch`."""
    if best_epoch and is_one_cycle(network):
        return best_epoch + ANNEALING_EPOCHS
    return best_epoch


def is_one_cycle(network: Network) -> bool:
    return network.schedule == "one_cycle" and not is_set(network.scheduler)


def ignores_weight_decay(network: Network) -> bool:
    """Whether `model.weight_decay` is above zero, though the optimiser is not AdamW."""
    optimizer_class, _ = _class_and_arguments("optimizer", network.optimizer, Optimizer, AdamW)
    return network.weight_decay > 0 and not issubclass(optimizer_class, AdamW)


def is_set(entry: object) -> bool:
    """Whether an entry names a class or gives an argument."""
    return isinstance(entry, Mapping) and any(value is not None for value in entry.values())


def _criterion(network: Network) -> nn.Module | None:
    if not is_set(network.criterion):
        return None
    kind, arguments = _class_and_arguments("criterion", network.criterion, nn.Module, nn.MSELoss)
    if _takes(kind, "reduction"):
        arguments.setdefault("reduction", "none")
    return _build("criterion", kind, **arguments)


def _optimizer(network: Network, parameters: list[nn.Parameter], fused: bool) -> Optimizer:
    kind, arguments = _class_and_arguments("optimizer", network.optimizer, Optimizer, AdamW)
    if _takes(kind, "lr"):
        arguments.setdefault("lr", network.learning_rate)
    # Other optimisers add the decay to the gradient, where a value that suits AdamW is ruinous.
    if issubclass(kind, AdamW):
        arguments.setdefault("weight_decay", network.weight_decay * network.decay_factor)
    if not is_set(network.optimizer):
        arguments["fused"] = fused
    return _build("optimizer", kind, parameters, **arguments)


def _schedule(network: Network, optimizer: Optimizer, steps: int) -> dict[str, Any]:
    """The scheduler, and the `interval` at which it steps. The whole fit has `steps` steps."""
    scheduler: lr_scheduler.LRScheduler
    if is_set(network.scheduler):
        base = lr_scheduler.LRScheduler
        kind, arguments = _class_and_arguments("scheduler", network.scheduler, base, None)
        usual_interval = "step" if issubclass(kind, STEPWISE_SCHEDULERS) else "epoch"
        interval = arguments.pop("interval", usual_interval)
        check("model.scheduler.interval", interval, Literal["epoch", "step"])
        if _takes(kind, "total_steps") and "steps_per_epoch" not in arguments:
            arguments.setdefault("total_steps", max(steps, MIN_CYCLE_STEPS))
        scheduler = _build("scheduler", kind, optimizer, **arguments)
        return {"scheduler": scheduler, "interval": interval}

    if network.schedule == "step":
        scheduler = lr_scheduler.StepLR(optimizer, network.drop_period, network.drop_factor)
        return {"scheduler": scheduler, "interval": "epoch"}

    scheduler = lr_scheduler.OneCycleLR(
        optimizer,
        max_lr=[group["lr"] for group in optimizer.param_groups],
        total_steps=max(steps, MIN_CYCLE_STEPS),
        pct_start=WARM_UP_SHARE,
        cycle_momentum=not is_set(network.optimizer),  # it would overwrite the user's momentum
    )
    return {"scheduler": scheduler, "interval": "step"}


def _class_and_arguments(
    key: str, entry: object, base: type, default: type | None
) -> tuple[type, dict[str, Any]]:
    """The class that an entry names, and its other keys.

    The settings may come from a saved model, so the class is one of torch's own or from a module
    that the user trusts, and its arguments are plain values.
    """
    arguments = dict(entry) if isinstance(entry, Mapping) else {}
    target = arguments.pop("_target_", None)
    if any(target_modules(arguments)):
        raise HeliocastError(
            f"The arguments of model.{key} are plain values, with no _target_ of their own. For "
            "more, write configure_optimizers or training_step in a heliocast.ForecastModule."
        )
    if target is None:
        if default is None:
            raise HeliocastError(f"model.{key} names no class. Set model.{key}._target_.")
        return default, arguments

    module, _, name = str(target).rpartition(".")
    if module not in TORCH_MODULES:
        return users_class(str(target), base, f"torch's {base.__name__}"), arguments
    known = {
        each: found
        for each, found in vars(import_module(module)).items()
        if isinstance(found, type) and issubclass(found, base)
    }
    if base is nn.Module:
        known = {each: found for each, found in known.items() if each.endswith("Loss")}
    if name not in known:
        advice = did_you_mean(name, known) if known else "Check its name."
        raise HeliocastError(f"model.{key}._target_={target} is no {key}. {advice}")
    return known[name], arguments


def _takes(kind: type, argument: str) -> bool:
    return argument in inspect.signature(kind).parameters


def _build(key: str, kind: type, *positional: Any, **arguments: Any) -> Any:
    try:
        return kind(*positional, **arguments)
    except (TypeError, ValueError, RuntimeError) as error:
        raise HeliocastError(
            f"model.{key}, a {kind.__name__}, cannot be built: {error}. "
            f"Give each of its arguments as +model.{key}.NAME=VALUE."
        ) from None
