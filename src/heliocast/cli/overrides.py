"""Users' words as Hydra overrides, whose grammar would reject ordinary text."""

import re
from pathlib import Path

from heliocast.cli.words import split_list, unquote
from heliocast.train.literals import literal, quoted

NUMBERS = r"latitude|longitude|altitude|scale"
TEXT_KEY = re.compile(rf"data\.(?!{NUMBERS}).*|split\..*|horizon|issue_at|hours")
LIST_KEYS = {"data.time", "data.past", "data.site", "hours"}
FOLDER_KEYS = {"hydra.run.dir", "hydra.sweep.dir"}
# Names of files and columns may hold commas; in other text, a comma can only mean a sweep.
FREE_TEXT_KEYS = {"data.path", "data.sites", "data.ghi", "data.time", "data.past", "data.clear_sky"}
SWEEP_ITEM = re.compile(r"""(?:^|,)('[^']*'(?=,|$)|"[^"]*"(?=,|$)|(?:\[[^]]*]|\([^)]*\)|[^,])*)""")


def as_override(word: str, multirun: bool) -> str:
    key, equals, value = word.partition("=")
    name = key.lstrip("+")
    if name.startswith("trainer."):
        return f"++{name}={value}"
    if name in FOLDER_KEYS:
        return f"{key}={quoted(str(Path(unquote(value)).expanduser()))}"
    if not equals or not TEXT_KEY.fullmatch(name):
        return word
    whole = name in FREE_TEXT_KEYS and (not multirun or Path(value).expanduser().exists())
    items = [value] if whole else SWEEP_ITEM.findall(value)
    return f"{key}={','.join(_item(item, name in LIST_KEYS) for item in items)}"


def _item(text: str, may_be_list: bool) -> str:
    if may_be_list and text.startswith("[") and text.endswith("]"):
        return literal(split_list(text))
    return literal(None if text == "null" else unquote(text))
