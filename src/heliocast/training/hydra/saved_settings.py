"""The settings of a run with `init_from`: the saved model's, except where the user gives others."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from heliocast.core.clock import format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import tuples
from heliocast.features.task import TOMORROW, Task
from heliocast.forecast.storage import read_manifest
from heliocast.models.registry import TRAINING_CLASSES, model_class
from heliocast.training.hydra.defaults import flatten

Settings = dict[str, Any]

# The `model.*` keys that say how a network learns. The others say what its weights mean.
LEARNING_KEYS = (
    *("epochs", "batch_size", "learning_rate", "weight_decay", "dropout", "patience", "refit"),
    *("max_examples", "schedule", "drop_period", "drop_factor", "loss", "lead_weights"),
    *TRAINING_CLASSES,
)


def take_saved_settings(
    config: Settings, chosen_model: str | None, given: Mapping[str, Any]
) -> str:
    """Put the saved model and its task into `config`, and give that model's name.

    Args:
        chosen_model: What the user gave as `model=`, if anything.
        given: The `model.*` keys that the user gave, without their prefix.
    """
    saved = read_manifest(config["init_from"], key="init_from")
    if chosen_model not in (None, saved["model"]):
        raise HeliocastError(
            f"init_from names a model={saved['model']}, and not {chosen_model}. Leave model out."
        )
    config["init_from"] = str(Path(config["init_from"]).expanduser().absolute())
    config["model"] = _with_changes(saved["settings"], given)

    task = Task(**tuples(saved["task"]))
    for key, value in task_keys(task).items():
        if config[key] is None:
            config[key] = value
    if config["data"]["step"] is None:
        config["data"]["step"] = format_duration(task.step)
    return str(saved["model"])


def task_keys(task: Task) -> Settings:
    """The keys that ask for this task, as a user would type them."""

    def clock(minutes: int) -> str:
        return f"{minutes // 60:02}:{minutes % 60:02}"

    return {
        "horizon": TOMORROW if task.tomorrow else format_duration(task.leads * task.step),
        "issue_at": None if task.issue_at is None else clock(task.issue_at),
        "hours": [clock(each) for each in task.hours] if task.hours else None,
        "quantiles": list(task.quantiles) or None,
        "nearby": f"{task.nearby_km:g}km" if task.nearby_km else None,
    }


def _with_changes(saved: Settings, given: Mapping[str, Any]) -> Settings:
    """The saved model's settings with the `given` ones, which may change only `LEARNING_KEYS`."""
    for key, value in given.items():
        if key in LEARNING_KEYS:
            continue
        if flatten({key: value}) != flatten({key: saved.get(key)}):
            raise HeliocastError(
                f"With init_from, model.{key} stays as it was in the saved model. Leave it out. "
                f"These can change: {', '.join(LEARNING_KEYS)}."
            )
    changes = {key: value for key, value in given.items() if key in LEARNING_KEYS}
    # Every model accepts epochs=0, which asks for a backtest without training.
    accepted = {"epochs"} if changes.get("epochs") == 0 else set()

    def changed(model: Settings) -> Settings:
        if model.get("kind") == "blend":
            return model | {"members": [changed(member) for member in model["members"]]}
        keys = {field.name for field in fields(model_class(model)) if field.init}
        if "epochs" not in keys:
            return model
        own_changes = {key: changes[key] for key in changes if key in {*keys, "refit"}}
        accepted.update(own_changes)
        return model | own_changes

    settings = changed(saved)
    for key in changes.keys() - accepted:
        raise HeliocastError(
            f"The model in init_from has no network that takes model.{key}. Leave that key out."
        )
    return settings
