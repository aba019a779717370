"""Writing files so that a reader never meets half of one."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heliocast.core.errors import HeliocastError

if TYPE_CHECKING:
    import pandas as pd

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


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
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_json(path: str | Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def as_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind an apostrophe."""
    return f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else value


def csv_text(table: "pd.DataFrame", float_format: str | None = None) -> str:
    """CSV in which users' text stays text."""
    safe = table.copy()
    for name in safe.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        safe[name] = safe[name].map(as_cell)
    return safe.rename(columns=as_cell).to_csv(
        index=False, float_format=float_format, lineterminator="\n"
    )
