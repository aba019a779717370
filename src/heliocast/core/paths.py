"""Paths that users type, and folders that are named after their text."""

import os
import re
from pathlib import Path

from heliocast.core.errors import HeliocastError

MAX_NAME_BYTES = 255  # on every common file system
MAX_STEM_BYTES = 120  # which leaves room for a time or a hash
MAX_SHOWN = 60  # characters of a path in a message


def as_path(key: str, text: str | Path) -> Path:
    """The value of `key` as a path with its `~` expanded, or a message if it cannot name a file."""
    shown = str(text) if len(str(text)) <= MAX_SHOWN else f"{str(text)[:MAX_SHOWN]}..."
    try:
        path = Path(text).expanduser()
        # The system would object only once the folders above it exist.
        if any(len(os.fsencode(name)) > MAX_NAME_BYTES for name in path.parts):
            raise ValueError("a name in it is too long")
        path.exists()
    except RuntimeError:
        raise HeliocastError(
            f"{key}={shown} starts with the home folder of an unknown user. Check the name after ~."
        ) from None
    except (OSError, TypeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise HeliocastError(f"{key}={shown} cannot be used: {cause}. Give another path.") from None
    return path


def folder_name(title: str) -> str:
    """A run's name without the characters that a shell, a glob or a file system would mind."""
    words = (re.sub(r"[^\w.=+-]+", "_", word).strip("_") for word in title.split())
    name = "-".join(words).encode()[:MAX_STEM_BYTES].decode(errors="ignore")
    return name.strip(".-") or "run"
