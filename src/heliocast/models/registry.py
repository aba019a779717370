"""Finds a model's class from its settings: a built-in one by `kind`, a user's by `_target_`.

A saved model may name any class, so a user's module is imported only when the user asks for it.
"""

import hashlib
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from importlib import import_module
from inspect import get_annotations
from pathlib import Path
from pkgutil import iter_modules
from typing import Any

from heliocast import models
from heliocast.core.errors import HeliocastError
from heliocast.models.base import Model

LIBRARIES = ("heliocast", "lightning", "torch")  # `users_code` ignores changes to these
# The keys of a network that name a class which only training needs.
TRAINING_CLASSES = ("criterion", "optimizer", "scheduler")
TORCH_MODULES = ("torch.nn", "torch.optim", "torch.optim.lr_scheduler")  # trusted for those keys

_trusted_modules: set[str] = set()  # the modules that the user has named as plug-ins


def model_class(settings: Mapping[str, Any]) -> type[Model]:
    """Our class for `kind`, or a user's for `_target_`."""
    if target := settings.get("_target_"):
        found = users_class(str(target), Model, "heliocast.Model")
    else:
        target = str(settings.get("kind"))
        found = _built_in_class(target)
        if not (isinstance(found, type) and issubclass(found, Model)):
            raise HeliocastError(
                f"There is no model of kind {target}. Upgrade Heliocast, or, "
                "for a model of your own, name its class in the YAML file's _target_."
            )
    keys = [hint for hint in get_annotations(found).values() if "ClassVar" not in str(hint)]
    if keys and "__dataclass_fields__" not in vars(found):
        raise HeliocastError(
            f"The fields of {target} are no keys yet. Put @dataclass(kw_only=True) above it."
        )
    return found


def _built_in_class(kind: str) -> Any:
    """The class named after its module, as `MovingAverage` in moving_average.py, or None."""
    if kind not in {module.name for module in iter_modules(models.__path__)}:
        return None
    class_name = kind.title().replace("_", "")
    return getattr(import_module(f"{models.__name__}.{kind}"), class_name, None)


def users_class(target: str, base: type, base_name: str) -> Any:
    """The subclass of `base` that `module.Class` names, if the user has shown trust in it.

    Nothing is imported here, since the name may come from a saved model. A `Model` is written for
    Heliocast, but any library holds other classes, so those need their module to be named.
    """
    module_name, _, class_name = target.rpartition(".")
    module = sys.modules.get(module_name)
    found = vars(module).get(class_name) if module else None
    trusted = module_name in _trusted_modules or base is Model or not _is_in_a_library(found)
    if module is None or not trusted:
        raise HeliocastError(
            f"This model is the class {target}, which is not part of Heliocast. If you trust "
            f"it, add plugin={module_name} to the command or to heliocast.load."
        )
    if not (isinstance(found, type) and issubclass(found, base)):
        raise HeliocastError(f"{target} is not a subclass of {base_name}. Check its name.")
    return found


def _is_in_a_library(found: object) -> bool:
    """Whether a class comes from an installed package, not from a file of the user's own."""
    home = sys.modules.get(getattr(found, "__module__", ""))
    folders = Path(getattr(home, "__file__", None) or "").parts
    return "site-packages" in folders or "dist-packages" in folders


def import_plugin(module: str, folders: Sequence[Path] = ()) -> None:
    """Import a user's module, from the working directory, beside their YAML, or as installed."""
    if not all(part.isidentifier() for part in module.split(".")):
        raise HeliocastError(
            f"{module} is not the name of a module. For the file mine.py, in the working directory "
            "or on PYTHONPATH, write mine."
        )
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
    _trusted_modules.add(module)


def target_modules(node: Any, skip: Collection[str] = ()) -> Iterator[str]:
    """The module of each `_target_` in a part of the config, but for those under a key to skip."""
    if isinstance(node, dict):
        if target := node.get("_target_"):
            module = str(target).rpartition(".")[0]
            if not module:
                raise HeliocastError(
                    f"_target_: {target} names no module. Write it as module.Class."
                )
            yield module
        node = [child for key, child in node.items() if key not in skip]
    for child in node if isinstance(node, list) else ():
        yield from target_modules(child, skip)


def users_code(config: Any, skip: Collection[str] = TRAINING_CLASSES) -> list[str]:
    """The hash of each imported module of the user's that a `_target_` in the config names.

    By default these are the modules that a forecast needs.
    """
    modules = target_modules(config, skip)
    names = [name for name in modules if name.partition(".")[0] not in LIBRARIES]
    files = [Path(getattr(sys.modules.get(name), "__file__", None) or "") for name in names]
    return [hashlib.sha256(file.read_bytes()).hexdigest() for file in files if file.is_file()]
