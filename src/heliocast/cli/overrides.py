"""Users' words as Hydra overrides, whose grammar would reject ordinary text."""

import re
from pathlib import Path

from heliocast.cli.words import split_list, unquote
from heliocast.core.keys import SPLIT_KEYS, TASK_KEYS
from heliocast.core.source import DATA_KEYS
from heliocast.training.literals import literal, quoted

KEYS = DATA_KEYS | TASK_KEYS | SPLIT_KEYS
FOLDER_KEYS = {"hydra.run.dir", "hydra.sweep.dir"}
SWEEP_ITEM = re.compile(r"""(?:^|,)('[^']*'(?=,|$)|"[^"]*"(?=,|$)|(?:\[[^]]*]|\([^)]*\)|[^,])*)""")


def as_override(word: str, multirun: bool) -> str:
    key, equals, value = word.partition("=")
    name = key.lstrip("+")
    if name.startswith("trainer."):
        return f"++{name}={value}"
    if name in FOLDER_KEYS:
        return f"{key}={quoted(str(Path(unquote(value)).expanduser()))}"
    if not equals or name not in KEYS or KEYS[name].form not in ("text", "name"):
        return word
    # Names of files and columns may hold commas; in other text, a comma can only mean a sweep.
    whole = KEYS[name].form == "name" and (not multirun or Path(value).expanduser().exists())
    items = [value] if whole else SWEEP_ITEM.findall(value)
    return f"{key}={','.join(_item(item, KEYS[name].many) for item in items)}"


def _item(text: str, may_be_list: bool) -> str:
    if may_be_list and text.startswith("[") and text.endswith("]"):
        return literal(split_list(text))
    return literal(None if text == "null" else unquote(text))
