"""The `callbacks=` and `logger=` groups, built by Hydra's `instantiate`."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from heliocast.core.errors import HeliocastError

T = TypeVar("T")


def build_group(group: str, entries: Mapping[str, Any], base: type[T], folder: Path) -> list[T]:
    """An object for each entry. One that takes a `save_dir` and has none gets the run's folder."""
    # A file with one entry may leave out its name.
    named = {group: entries} if "_target_" in entries else entries
    built = []
    for name, entry in named.items():
        if entry is None:
            continue
        if not isinstance(entry, Mapping) or "_target_" not in entry:
            raise HeliocastError(f"{group}.{name} has no _target_. Name its class there.")
        try:
            takes = inspect.signature(get_object(entry["_target_"])).parameters
            defaults = {"save_dir": str(folder)} if "save_dir" in takes else {}
            built.append(instantiate(defaults | dict(entry), _convert_="all"))
        except (InstantiationException, ImportError, TypeError, ValueError) as error:
            cause = " ".join(str(error.__cause__ or error).split())
            raise HeliocastError(f"{group}.{name} cannot be built: {cause}") from None
        if not isinstance(built[-1], base):
            raise HeliocastError(
                f"{entry['_target_']} is not a Lightning {base.__name__}. Check {group}.{name}."
            )
    return built
