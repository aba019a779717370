"""Writing Python values as Hydra overrides, the `key=value` words of its command line."""

import re
from collections.abc import Sequence
from typing import Any

from heliocast.core.keys import GROUPS

# The keys under these sections need not be listed in the config.
OPEN_KEY = re.compile(r"trainer\..*|(module|model\.(criterion|optimizer|scheduler))(\..*)?")


def override(key: str, value: Any) -> str:
    """The word that sets a key, or chooses a group's file, from a Python value."""
    if key in GROUPS and isinstance(value, str):
        return f"{key}={value}"
    # Hydra needs ++ to set a key that the config does not list, as in a group's entries.
    if OPEN_KEY.fullmatch(key) or (key in GROUPS and isinstance(value, dict)):
        return f"++{key}={literal(value)}"
    return f"{key}={literal(value)}"


def without_null_groups(overrides: Sequence[str]) -> list[str]:
    """The overrides with words such as `logger=null` in a form that Hydra takes.

    Hydra refuses null for a group, but takes an empty list of files. `experiment=null` is left out
    instead, as it is the default, and the defaults list cannot make a path of a list.
    """
    nulls = {f"{group}=null": f"{group}=[]" for group in GROUPS if group != "model"}
    return [nulls.get(word, word) for word in overrides if word != "experiment=null"]


def literal(value: Any) -> str:
    """A Python value in Hydra's grammar."""
    if value is None:
        return "null"
    if isinstance(value, bool | int | float):
        return str(value).lower()
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(literal, value))}]"
    # Backslashes before an interpolation are doubled, and one more makes it plain text.
    return quoted(re.sub(r"(\\*)\$\{", r"\1\1\\${", str(value)))


def quoted(text: str) -> str:
    """Text in single quotes, within which Hydra still resolves `${...}`."""
    # Backslashes are doubled only before a quote, be it one in the text or the closing one.
    escaped = re.sub(r"(\\+)(?='|\Z)", r"\1\1", text).replace("'", r"\'")
    return f"'{escaped}'"
