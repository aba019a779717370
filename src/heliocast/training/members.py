"""Giving the members of a blend all their settings."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.training.defaults import read_yaml, shared_defaults

MAX_DEPTH = 5  # of blends within blends
WITH_NWP = "with_nwp"  # a member's settings for when it reads weather forecasts


def with_members(
    model: dict[str, Any], given: Collection[str], folders: Sequence[Path], depth: int = 0
) -> dict[str, Any]:
    """A blend's settings with each member's in full. Any other model's are returned as they are.

    The keys that every model has reach the members if they are in `given`, or if the blend changes
    their defaults. They win over a member's file, but not over its entry in `members`.
    """
    if model.get("kind") != "blend":
        return model
    if not isinstance(model.get("members"), list) or depth > MAX_DEPTH:
        raise HeliocastError("model.members takes a list of other models, such as [lstm,gbm].")
    shared = {
        key: model[key]
        for key, default in shared_defaults().items()
        if key in model and (key in given or model[key] != default)
    }
    members = [_member(member, shared, folders, depth) for member in model["members"]]
    return {"kind": "blend", "members": members, "weights": model.get("weights")}


def for_inputs(model: dict[str, Any], has_nwp: bool) -> dict[str, Any]:
    """The settings with each member's `with_nwp` either applied or dropped."""
    settled = {key: value for key, value in model.items() if key != WITH_NWP}
    if model.get("kind") == "blend":
        return settled | {"members": [for_inputs(each, has_nwp) for each in model["members"]]}
    return settled | (model.get(WITH_NWP, {}) if has_nwp and model.get("covariates") else {})


def _member(
    member: Any, shared: dict[str, Any], folders: Sequence[Path], depth: int
) -> dict[str, Any]:
    """From a name, or from a mapping of `model` and the settings to change."""
    changes = dict(member) if isinstance(member, dict) else {"model": member}
    name = str(changes.pop("model", None))
    files = {path.stem: path for folder in folders[::-1] for path in folder.glob("model/*.yaml")}
    if name not in files:
        raise HeliocastError(
            f"model.members names {name}, which is unknown. {did_you_mean(name, files)}"
        )
    if WITH_NWP in changes:
        if not isinstance(changes[WITH_NWP], dict):
            raise HeliocastError(f"{WITH_NWP} takes settings in braces, such as {{window:4}}.")
        changes[WITH_NWP] = {k: v for k, v in changes[WITH_NWP].items() if k not in shared}
    own = {**shared_defaults(), **read_yaml(files[name]), **shared}
    merged = OmegaConf.merge({"model": own}, {"model": changes})
    plain: Any = OmegaConf.to_container(merged, resolve=True, throw_on_missing=True)
    return with_members(plain["model"], shared | changes, folders, depth + 1)
