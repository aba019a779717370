"""Finding a model's class from its settings."""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from inspect import get_annotations
from pathlib import Path
from pkgutil import iter_modules
from typing import Any

from heliocast import models
from heliocast.core.errors import HeliocastError
from heliocast.models.base import Model


def model_class(settings: Mapping[str, Any]) -> type[Model]:
    """Our class for `kind`, or a user's for `_target_`.

    A user's module is never imported from here, since the settings may come from a saved model.
    """
    if target := settings.get("_target_"):
        module_name, _, class_name = str(target).rpartition(".")
        if module_name not in sys.modules:
            raise HeliocastError(
                f"This model is the class {target}, which is not part of Heliocast. If you trust "
                f"it, add plugin={module_name} to the command, or import that module first."
            )
        found = vars(sys.modules[module_name]).get(class_name)
    else:
        target = str(settings.get("kind"))
        if target not in {module.name for module in iter_modules(models.__path__)}:
            raise HeliocastError(
                f"There is no model of kind {target}. Upgrade Heliocast, or, "
                "for a model of your own, name its class in the YAML file's _target_."
            )
        module = import_module(f"{models.__name__}.{target}")
        found = getattr(module, target.title().replace("_", ""), None)
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise HeliocastError(f"{target} is not a subclass of heliocast.Model. Check its name.")
    keys = [hint for hint in get_annotations(found).values() if "ClassVar" not in str(hint)]
    if keys and "__dataclass_fields__" not in vars(found):
        raise HeliocastError(
            f"The fields of {target} are no keys yet. Put @dataclass(kw_only=True) above it."
        )
    return found


def import_plugin(module: str, folders: Sequence[Path] = ()) -> None:
    """Import a user's module, from the working directory, beside their YAML, or as installed."""
    places = [str(place) for folder in folders for place in (folder, folder.parent)]
    added = [place for place in (str(Path.cwd()), *places) if place not in sys.path]
    sys.path.extend(added)
    try:
        import_module(module)
    except (ImportError, ValueError) as error:
        raise HeliocastError(
            f"The module {module} cannot be imported: {error}. "
            "Put it in the working directory, or on PYTHONPATH."
        ) from None
