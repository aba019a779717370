"""Values in the grammar of Hydra's overrides."""

import re
from typing import Any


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
