"""Hydra's errors, as messages that name the cause and the fix."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches

import yaml
from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.keys import GROUPS
from heliocast.training.hydra.defaults import TRAIN_KEYS

UNREADABLE = (OSError, UnicodeDecodeError)  # of a config file


@contextmanager
def explained() -> Iterator[None]:
    """Turn the errors of Hydra, OmegaConf and YAML in the block into a `HeliocastError`."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, *UNREADABLE) as error:
        raise HeliocastError(_explain(error)) from None


def unknown_key(key: str, siblings: list[str]) -> HeliocastError:
    """`siblings` are the full names of the keys beside the one that was typed."""
    known = set(siblings)
    if not get_close_matches(key, known) and not key.startswith("model."):
        known |= {*TRAIN_KEYS, *GROUPS}
    advice = did_you_mean(key, known)
    if any(name.endswith("._target_") for name in siblings):
        advice = f"To pass a new argument to the class, write +{key}=VALUE. {advice}"
    return HeliocastError(f"{key} is not a key here. {advice}")


def several_values(key: str) -> HeliocastError:
    takes_list = key in TRAIN_KEYS and TRAIN_KEYS[key].many
    as_list = ", or write a list as [a,b]" if takes_list else ""
    return HeliocastError(f"{key} has several values. Add -m to sweep over them{as_list}.")


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")


def _explain(error: Exception) -> str:
    if isinstance(error, yaml.YAMLError):
        return f"A YAML file cannot be read: {' '.join(str(error).split())}. Fix that line."
    if isinstance(error, MissingMandatoryValue):
        key = str(error.full_key)
        example = "module.Class" if key.endswith("_target_") else "VALUE"
        return f"{key} has no value. Give one, as {key}={example}."
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return f"{group}={name} is unknown. {did_you_mean(name, error.options)}"
    if match := re.match(r"Could not override '([^']+)'", str(error)):
        return str(unknown_key(match[1], []))
    if match := re.match(r"(?:Ambiguous value for argument|Sweep parameters) '([^=]+)", str(error)):
        return str(several_values(match[1]))
    cause = f" ({first_line(error.__cause__)})" if error.__cause__ else ""
    return (
        f"The settings cannot be read: {first_line(error)}{cause}. "
        "Write each as key=value; heliocast train --help lists the keys."
    )
