"""Giving each member of a blend its full settings.

A blend's config names its members, as in `members: [ar, {model: lstm, window: 16}]`. A run needs
all the settings of each. From the weakest to the strongest, they come from the member's own config,
from the keys that the blend hands on, and from the member's entry in `members`.
"""

from collections.abc import Callable, Collection
from typing import Any

from omegaconf import OmegaConf

from heliocast.core.errors import HeliocastError
from heliocast.training.hydra.defaults import shared_defaults

MAX_DEPTH = 5  # how deep blends may be nested
WITH_NWP = "with_nwp"  # a member's settings for when it reads weather forecasts

Settings = dict[str, Any]
# Gives the settings of `model=NAME`, with their interpolations not yet resolved.
ComposeModel = Callable[[str], Settings]


def with_members(
    model: Settings, given: Collection[str], compose_model: ComposeModel, depth: int = 0
) -> Settings:
    """A blend's settings with each member's in full. Any other model's are returned as they are.

    The keys that every model has, such as `night`, are handed on to the members if the user
    gave them (they are in `given`), or if the blend changes their defaults.
    """
    if model.get("kind") != "blend":
        return model
    if not isinstance(model.get("members"), list) or depth > MAX_DEPTH:
        raise HeliocastError("model.members takes a list of other models, such as [lstm,gbm].")
    handed_on = {
        key: model[key]
        for key, default in shared_defaults().items()
        if key in model and (key in given or model[key] != default)
    }
    members = [_member(entry, handed_on, compose_model, depth) for entry in model["members"]]
    return {"kind": "blend", "members": members, "weights": model.get("weights")}


def for_inputs(model: Settings, has_nwp: bool) -> Settings:
    """The settings for data with or without weather forecasts.

    A member's `with_nwp` is applied if it reads them, which `covariates=false` prevents.
    """
    settings = {key: value for key, value in model.items() if key != WITH_NWP}
    if model.get("kind") == "blend":
        settings["members"] = [for_inputs(member, has_nwp) for member in model["members"]]
    elif has_nwp and model.get("covariates"):
        settings |= model.get(WITH_NWP, {})
    return settings


def _member(entry: Any, handed_on: Settings, compose_model: ComposeModel, depth: int) -> Settings:
    """The settings for an entry of `members`: a name, or `model` and the settings to change."""
    changes = dict(entry) if isinstance(entry, dict) else {"model": entry}
    own = compose_model(str(changes.pop("model", None)))
    if WITH_NWP in changes:
        if not isinstance(changes[WITH_NWP], dict):
            raise HeliocastError(f"{WITH_NWP} takes settings in braces, such as {{window:4}}.")
        # `with_nwp` is only a default, so it gives way to what the blend hands on.
        changes[WITH_NWP] = {
            key: value for key, value in changes[WITH_NWP].items() if key not in handed_on
        }
    merged = OmegaConf.merge({"model": own | handed_on}, {"model": changes})
    resolved: Any = OmegaConf.to_container(merged, resolve=True, throw_on_missing=True)
    return with_members(resolved["model"], handed_on | changes, compose_model, depth + 1)
