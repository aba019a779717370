"""Values in the grammar of Hydra's overrides."""

import re
from collections.abc import Sequence
from typing import Any

from heliocast.core.keys import GROUPS


def override(key: str, value: Any) -> str:
    """The word that sets a key, or chooses a group's file, from a Python value."""
    is_choice = key in GROUPS and isinstance(value, str)
    is_open = key.startswith("trainer.") or (key in GROUPS and isinstance(value, dict))
    prefix = "++" if is_open else ""  # these take keys that the config does not list
    return f"{prefix}{key}={value if is_choice else literal(value)}"


def without_null_groups(overrides: Sequence[str]) -> list[str]:
    """Hydra refuses `logger=null` on a command line, but takes an empty list of files.

    The defaults list needs the experiment's name, so there the default, which is none, is left.
    """
    nulls = {f"{group}=null": f"{group}=[]" for group in GROUPS if group != "model"}
    return [nulls.get(word, word) for word in overrides if word != "experiment=null"]


def literal(value: Any) -> str:
    """A Python value in Hydra's grammar."""
    if value is None or isinstance(value, bool | int | float):
        return "null" if value is None else str(value).lower()
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(literal, value))}]"
    # Backslashes before an interpolation are doubled, and one more makes it plain text.
    return quoted(re.sub(r"(\\*)\$\{", r"\1\1\\${", str(value)))


def quoted(text: str) -> str:
    escaped = re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + (m[2] and "\\'"), text)
    return f"'{escaped}'"
