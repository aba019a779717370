"""Reading the `key=value` words of a command line, and writing a command's help."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.keys import Key
from heliocast.core.settings import parse_names


def parse_words(
    words: Sequence[str], keys: Collection[str], lists: Collection[str] = ()
) -> dict[str, Any]:
    """The value of each key on the command line: text, a list of texts, or None for `null`.

    Args:
        words: The command's arguments, each `key=value`.
        keys: The keys that the command takes. Any other is refused.
        lists: The keys that give lists, beside those that are declared to take many names.
    """
    lists = {*lists, *_keys_of_many_names(keys)}
    values: dict[str, Any] = {}
    for key, text in map(split_word, words):
        if key not in keys:
            raise HeliocastError(f"{key} is not a key of this command. {did_you_mean(key, keys)}")
        if text == "null":
            values[key] = None
        elif key not in lists:
            values[key] = unquote(text)
        elif text.startswith("["):
            values[key] = parse_names(text)
        else:
            values[key] = [unquote(text)]
    return values


def split_word(word: str) -> tuple[str, str]:
    """The key and the value of `key=value`."""
    key, equals, value = word.partition("=")
    if not equals:
        raise HeliocastError(f"'{word}' is not of the form key=value. --help lists the keys.")
    return key, value


def unquote(text: str) -> str:
    """The text without the pair of quotes around it, if it has one."""
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    return text


def section(values: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The keys under `name.`, without that prefix."""
    prefix = f"{name}."
    return {
        key.removeprefix(prefix): value for key, value in values.items() if key.startswith(prefix)
    }


def help_text(summary: str, keys: Mapping[str, Key | str], example: str) -> str:
    """What `--help` prints: the summary, a line for each key, and an example."""
    width = max(map(len, keys))
    lines = [summary, "", "Keys, as key=value:"]
    for name, key in keys.items():
        meaning = key.meaning if isinstance(key, Key) else key
        lines.append(f"  {name:<{width}}  {meaning}")
    return "\n".join([*lines, "", "Example:", f"  {example}"])


def _keys_of_many_names(keys: Collection[str]) -> list[str]:
    """The keys that are declared to take a list of names.

    Lists of numbers are left as text, for a later parser that tells a decimal comma from a list.
    """
    if not isinstance(keys, Mapping):
        return []
    declared = {name: key for name, key in keys.items() if isinstance(key, Key)}
    return [name for name, key in declared.items() if key.many and key.form != "number"]
