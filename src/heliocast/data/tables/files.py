"""From a path to the bytes of its files.

`contents` lists the files of a path, which may be a folder or a glob, and unpacks them.
`to_utf8` decodes those that are text. The limits on the size of all input are here too.
"""

import bz2
import glob
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import chardetng_py
import webencodings

from heliocast.core.errors import HeliocastError
from heliocast.data.read_spec import MEASUREMENT_KEYS, KeyNames

# Twenty years of 1-minute data are 10.5 million rows.
MAX_ROWS = 40_000_000
MAX_INTERVALS = 40_000_000
MAX_BYTES = 8 * 2**30
MAX_FILES = 50_000
MAX_COLUMNS = 2_000
MAX_SHEET_CELLS = 100_000_000
MAX_CATEGORIES = 50
# Measurements never compress this well, so a zip bomb is refused long before `MAX_BYTES`.
MAX_PACKING_RATIO = 300
ALWAYS_UNPACKED = 2**27  # this many bytes are allowed, whatever the ratio

# The function that opens a compressed file, by the file's first bytes.
UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
UNPACKING_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,
    ValueError,
    OverflowError,
    zlib.error,
    lzma.LZMAError,
    zipfile.error,
)
ZIP = b"PK\x03\x04"
WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}
NOT_DATA = re.compile(
    r"^[.~]|^(readme|licen[cs]e|metadaten|sites\.csv$|thumbs\.db$|desktop\.ini$)"
    r"|\.(md|html?|pdf|docx?|png|jpe?g|svg|py|ipynb|ya?ml|toml|bak|tmp|part)$",
    re.IGNORECASE,
)
CHUNK_BYTES = 2**24
HEAD_BYTES = 2**16
CONTROL_CHARACTER = re.compile(rb"[\x01-\x08\x0e-\x19]")
MAX_CONTROL_SHARE = 0.02  # with more control characters in its first bytes, a file is not text


def require_within(count: int, limit: int, what: str, keys: KeyNames = MEASUREMENT_KEYS) -> None:
    """Refuse input that has more than `limit` of `what`, such as rows."""
    if count > limit:
        raise HeliocastError(
            f"The data has more than {limit:,} {what}, which is the limit. "
            f"Point {keys.path} at a smaller part of it."
        )


def require_few_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise HeliocastError(
            f"The data has more than {MAX_COLUMNS:,} columns, which is the limit. "
            "Export only the columns that are needed."
        )


def require_unpackable(unpacked: int, packed: int, keys: KeyNames) -> None:
    """Refuse a file that unpacks to far more bytes than measurements would."""
    limit = min(MAX_BYTES, max(ALWAYS_UNPACKED, MAX_PACKING_RATIO * packed))
    require_within(unpacked, limit, "bytes when unpacked", keys)


class NoFilesError(HeliocastError):
    """A path names no data file."""


def list_files(
    path: str, keys: KeyNames = MEASUREMENT_KEYS, wanted: Callable[[Path], bool] | None = None
) -> list[Path]:
    """The file, the data files in the folder, or the matches of the glob, in order of name.

    Args:
        wanted: Chooses among several files by name. Only those count toward the limits.
    """
    named = Path(path)
    try:
        if named.is_file():
            files = [named]
        elif named.is_dir():
            files = _data_files(filter(wanted, named.iterdir()))
        else:
            # Path.glob takes no absolute pattern.
            matches = glob.glob(path, recursive=True)  # noqa: PTH207
            files = _data_files(filter(wanted, map(Path, matches)))
        size = sum(file.stat().st_size for file in files)
    except OSError as error:
        raise HeliocastError(f"Cannot read {keys.path}={path}: {error.strerror}.") from error
    if not files:
        cause = "holds no data file" if named.exists() else "does not exist, and matches no file"
        raise NoFilesError(f"{keys.path}={path} {cause}. Name a file, a folder or a glob.")
    require_within(len(files), MAX_FILES, "files", keys)
    require_within(size, MAX_BYTES, "bytes", keys)
    return files


def _data_files(paths: Iterable[Path]) -> list[Path]:
    return sorted(path for path in paths if path.is_file() and not NOT_DATA.search(path.name))


def would_read(path: str, file: Path) -> bool:
    """Whether `file` is, or would be once it is written, among the files of `path`."""
    named = Path(path).resolve()
    file = file.resolve()
    is_within = file.parent == named or fnmatch(str(file), str(named))
    return file == named or (is_within and not NOT_DATA.search(file.name))


def contents(path: str, keys: KeyNames = MEASUREMENT_KEYS) -> Iterator[tuple[str, bytes]]:
    """The name and the unpacked bytes of each file of `path`."""
    files = list_files(path, keys)
    names_repeat = len({file.name for file in files}) < len(files)
    total_bytes = 0
    for file in files:
        for name, content in _unpack(file, keys):
            total_bytes += len(content)
            require_within(total_bytes, MAX_BYTES, "bytes when unpacked", keys)
            yield str(file.parent / name) if names_repeat else name, content


def _unpack(path: Path, keys: KeyNames) -> Iterator[tuple[str, bytes]]:
    """The name and content of the file, or of each data file in it if it is a zip archive."""
    try:
        packed = path.read_bytes()
        opener = next((UNPACKERS[magic] for magic in UNPACKERS if packed.startswith(magic)), None)
        if opener:
            yield path.name, _read_within_limit(opener, io.BytesIO(packed), keys)
        elif packed.startswith(ZIP):
            yield from _zip_members(path.name, packed, keys)
        else:
            yield path.name, packed
    except HeliocastError:
        raise
    except UNPACKING_ERRORS as error:
        raise HeliocastError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. "
            f"Check that {keys.path} names a whole, readable file."
        ) from error


def _read_within_limit(opener: Callable[[Any], Any], packed: io.BytesIO, keys: KeyNames) -> bytes:
    """Unpack a chunk at a time, so that a file that is too large is refused early."""
    stream = opener(packed)
    content = io.BytesIO()
    while chunk := stream.read(CHUNK_BYTES):
        content.write(chunk)
        require_unpackable(content.tell(), packed.tell(), keys)
    return content.getvalue()


def _zip_members(name: str, packed: bytes, keys: KeyNames) -> Iterator[tuple[str, bytes]]:
    """Each data file in a zip archive. A workbook is an archive too, and is given whole."""
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        require_unpackable(
            sum(member.file_size for member in archive.infolist()), len(packed), keys
        )
        require_within(len(archive.namelist()), MAX_FILES, "files", keys)
        if WORKBOOK_PARTS.intersection(archive.namelist()):
            yield name, packed
            return
        for member in sorted(archive.namelist()):
            if not member.endswith("/") and not NOT_DATA.search(Path(member).name):
                yield f"{member} in {name}", archive.read(member)


def to_utf8(content: bytes) -> bytes:
    """Text in any usual encoding and with any line end, as UTF-8 with line feeds and no NULs."""
    if not content.isascii():  # ASCII is UTF-8 already, and a large file is slow to copy
        text, _ = webencodings.decode(content, chardetng_py.detect(content, allow_utf8=True))
        content = text.encode()
    # Loggers pad their files with NULs, and DOS ended a file with 0x1a.
    content = content.replace(b"\0", b"").rstrip(b"\x1a")
    head = content[:HEAD_BYTES]
    if len(CONTROL_CHARACTER.findall(head)) > MAX_CONTROL_SHARE * len(head):
        raise HeliocastError("This is not text, Excel or Parquet. Export the data as CSV.")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content
