"""The `key=value` words that every command takes."""

import csv
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.keys import Key


def split_word(word: str) -> tuple[str, str]:
    key, equals, value = word.partition("=")
    if not equals:
        raise HeliocastError(f"'{word}' is not of the form key=value. --help lists the keys.")
    return key, value


def unquote(text: str) -> str:
    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return text[1:-1] if quoted else text


def split_list(text: str) -> list[str]:
    """The items of `[a,b]` or `a,b`; an item in quotes may hold commas."""
    inner = text[1:-1] if re.fullmatch(r"\[.*\]", text, re.DOTALL) else text
    quote = "'" if re.search(r"(^|,)\s*'", inner) else '"'
    items = next(csv.reader([inner], quotechar=quote, skipinitialspace=True), [])
    return [item.strip() for item in items if item.strip()]


def parse_words(
    words: Sequence[str], keys: Collection[str], lists: Collection[str] = ()
) -> dict[str, Any]:
    """Values stay text, and `null` unsets a key.

    The keys in `lists`, and those that are declared to take many names, give lists of text.
    """
    lists = {*lists, *_list_keys(keys)}
    values: dict[str, Any] = {}
    for key, value in map(split_word, words):
        if key not in keys:
            raise HeliocastError(f"{key} is not a key of this command. {did_you_mean(key, keys)}")
        if value == "null":
            values[key] = None
        elif key in lists and value.startswith("[") and value.endswith("]"):
            values[key] = split_list(value)
        else:
            values[key] = [unquote(value)] if key in lists else unquote(value)
    return values


def _list_keys(keys: Collection[str]) -> list[str]:
    """Numbers are left to their own parser, which knows a decimal comma from a list."""
    declared = keys.items() if isinstance(keys, Mapping) else ()
    return [
        name for name, key in declared if isinstance(key, Key) and key.many and key.form != "number"
    ]


def section(values: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The keys under `name.`, without that prefix."""
    prefix = f"{name}."
    return {key[len(prefix) :]: value for key, value in values.items() if key.startswith(prefix)}


def help_text(summary: str, keys: Mapping[str, Key | str], example: str) -> str:
    width = max(map(len, keys))
    meanings = {name: key.meaning if isinstance(key, Key) else key for name, key in keys.items()}
    rows = "\n".join(f"  {name:<{width}}  {meaning}" for name, meaning in meanings.items())
    return f"{summary}\n\nKeys, as key=value:\n{rows}\n\nExample:\n  {example}"
