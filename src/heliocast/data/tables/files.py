"""From a path to the bytes of its files: listed, unpacked and in UTF-8.

Limits on input. Twenty years of 1-minute data are 10.5 million rows.
"""

import bz2
import codecs
import glob
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from heliocast.core.errors import HeliocastError
from heliocast.data.read_spec import MEASUREMENT_KEYS, KeyNames

MAX_ROWS = 40_000_000
MAX_INTERVALS = 40_000_000
MAX_BYTES = 8 * 2**30
MAX_FILES = 50_000
MAX_COLUMNS = 2_000
MAX_SHEET_CELLS = 100_000_000
MAX_CATEGORIES = 50
# Measurements never pack this well, so a bomb is known long before MAX_BYTES is unpacked.
MAX_PACKING_RATIO = 300
ALWAYS_UNPACKED = 2**27


def require_within(count: int, limit: int, what: str, keys: KeyNames = MEASUREMENT_KEYS) -> None:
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
    limit = min(MAX_BYTES, max(ALWAYS_UNPACKED, MAX_PACKING_RATIO * packed))
    require_within(unpacked, limit, "bytes when unpacked", keys)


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
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
NON_LATIN_ENCODINGS = ["cp932", "gb18030", "euc_kr", "big5", "euc_jp", "cp1251", "cp1253"]
CHUNK = 2**24
HEAD = 2**16


def list_files(path: str, keys: KeyNames = MEASUREMENT_KEYS) -> list[Path]:
    """The file, the data files in the folder, or the matches of the glob, in order of name."""
    named = Path(path)
    try:
        if named.is_file():
            found = [named]
        else:
            matches = named.iterdir() if named.is_dir() else map(Path, _matches(path))
            found = sorted(f for f in matches if f.is_file() and not NOT_DATA.search(f.name))
        size = sum(file.stat().st_size for file in found)
    except OSError as error:
        raise HeliocastError(f"Cannot read {keys.path}={path}: {error.strerror}.") from error
    if not found:
        cause = "holds no data file" if named.exists() else "does not exist, and matches no file"
        raise HeliocastError(f"{keys.path}={path} {cause}. Name a file, a folder or a glob.")
    require_within(len(found), MAX_FILES, "files", keys)
    require_within(size, MAX_BYTES, "bytes", keys)
    return found


def would_read(path: str, file: Path) -> bool:
    """Whether `file` is, or would be once it is written, among the files of `path`."""
    named, file = Path(path).resolve(), file.resolve()
    within = file.parent == named or fnmatch(str(file), str(named))
    return file == named or (within and not NOT_DATA.search(file.name))


def _matches(pattern: str) -> list[str]:
    return glob.glob(pattern, recursive=True)  # noqa: PTH207 (Path.glob takes no absolute pattern)


def contents(path: str, keys: KeyNames = MEASUREMENT_KEYS) -> Iterator[tuple[str, bytes]]:
    """The name and the unpacked bytes of each file of `path`."""
    files, size = list_files(path, keys), 0
    same_names = len({file.name for file in files}) < len(files)
    for file in files:
        for name, content in _unpack(file, keys):
            size += len(content)
            require_within(size, MAX_BYTES, "bytes when unpacked", keys)
            yield str(file.parent / name) if same_names else name, content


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
    stream, content = opener(packed), io.BytesIO()
    while chunk := stream.read(CHUNK):
        content.write(chunk)
        require_unpackable(content.tell(), packed.tell(), keys)
    return content.getvalue()


def _zip_members(name: str, packed: bytes, keys: KeyNames) -> Iterator[tuple[str, bytes]]:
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
    """Text in any usual encoding and with any line end, as UTF-8 with line feeds."""
    encoding = _encoding(content)
    if encoding:
        content = content.decode(encoding, errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", content[:HEAD])) > 0.02 * len(content[:HEAD]):
        raise HeliocastError("This is not text, Excel or Parquet. Export the data as CSV.")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.replace(b"\0", b"")


def _encoding(content: bytes) -> str | None:
    """The encoding, or None for plain ASCII, which needs no decoding."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    for first, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if content[first:200:2].count(0) > 0.4 * len(content[:200]):
            return encoding
    if content.isascii():
        return None
    # The first telling byte may lie megabytes in.
    first = next(n for n in range(0, len(content), HEAD) if not content[n : n + HEAD].isascii())
    lines = content[content.rfind(b"\n", 0, first) + 1 : first + 2 * HEAD].splitlines()
    sample = b"\n".join([line for line in lines if not line.isascii()][:20])
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
    except UnicodeDecodeError:
        return _legacy_encoding(sample)
    return "utf-8"


def _legacy_encoding(sample: bytes) -> str:
    # Western text has lone accents and signs, too few for a statistical guess to be safe.
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f].){2}", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=NON_LATIN_ENCODINGS, threshold=0.5).best()
    return best.encoding if best else "cp1252"
