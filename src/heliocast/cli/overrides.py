"""Users' words as Hydra overrides, whose grammar would reject ordinary text."""

import os
import re

from heliocast.cli.words import unquote
from heliocast.core.files import as_path
from heliocast.core.settings import parse_names
from heliocast.training.hydra.defaults import TRAIN_KEYS
from heliocast.training.hydra.overrides import literal, quoted

FOLDER_KEYS = {"hydra.run.dir", "hydra.sweep.dir"}
SWEEP_ITEM = re.compile(r"""(?:^|,)('[^']*'(?=,|$)|"[^"]*"(?=,|$)|(?:\[[^]]*]|\([^)]*\)|[^,])*)""")


def as_override(word: str, multirun: bool) -> str:
    """The word with its text in quotes, where the key's declaration says that it takes text."""
    key, equals, value = word.partition("=")
    name = key.lstrip("+")
    if name.startswith("trainer."):
        return f"++{name}={value}"
    if name in FOLDER_KEYS:
        return f"{key}={quoted(str(as_path(name, unquote(value))))}"
    declared = TRAIN_KEYS.get(name)
    if not equals or declared is None or declared.form not in ("text", "name"):
        return word
    # Names of files and columns may hold commas; in other text, a comma can only mean a sweep.
    is_file = os.path.exists(os.path.expanduser(value))  # noqa: PTH110, PTH111 (these never raise)
    whole = declared.form == "name" and (not multirun or is_file)
    items = [value] if whole else SWEEP_ITEM.findall(value)
    return f"{key}={','.join(_item(name, item) for item in items)}"


def _item(key: str, text: str) -> str:
    if text == "null":
        return text
    if TRAIN_KEYS[key].many and text.startswith("[") and text.endswith("]"):
        return literal(parse_names(text))
    # A run's name may quote other keys, as in name='lags ${model.window}'.
    return quoted(unquote(text)) if key == "name" else literal(unquote(text))
