"""Safe handling of files: atomic writing, CSV without formulas, and the paths that users give."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heliocast.core.errors import HeliocastError

if TYPE_CHECKING:
    import pandas as pd

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # these make a spreadsheet's cell a formula
MAX_NAME_BYTES = 255  # the limit of a file name on every common file system
MAX_STEM_BYTES = 120  # a folder name this long leaves room to add a time or a hash
MAX_SHOWN = 60  # characters of a path in a message


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has succeeded."""
    path = Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own raises on an unknown user)
    try:
        if path.exists() and not path.is_file():
            raise HeliocastError(f"Cannot write {path}: it is not a file. Name a file to write.")
        path = path.resolve()
        scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise HeliocastError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from error


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_json(path: str | Path, content: Any) -> None:
    """Write readable JSON, whole or not at all."""
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def as_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and value.startswith(FORMULA_STARTS):
        return f"'{value}"
    return value


def csv_text(table: "pd.DataFrame", float_format: str | None = None) -> str:
    """The table as CSV, in which a spreadsheet will run no cell or heading as a formula."""
    safe = table.copy()
    for name in safe.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        safe[name] = safe[name].map(as_cell)
    return safe.rename(columns=as_cell).to_csv(
        index=False, float_format=float_format, lineterminator="\n"
    )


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
    """A run's name without the characters that are special to a shell, a glob or a file system."""
    words = (re.sub(r"[^\w.=+-]+", "_", word).strip("_") for word in title.split())
    name = "-".join(words).encode()[:MAX_STEM_BYTES].decode(errors="ignore")
    return name.strip(".-") or "run"
