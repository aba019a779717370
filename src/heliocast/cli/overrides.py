"""Handing the command line of `heliocast train` to Hydra: its overrides and its flags.

Hydra's grammar rejects ordinary text, such as a path with brackets, so `as_override` quotes it.

Flags such as `--cfg` and `--info` ask Hydra a question, which only `hydra.main` can answer. That
takes over its process, from `sys.argv` to the logging set-up. So `ask_hydra` gives it a process of
its own, in which this module is the program.
"""

import os
import re
import subprocess
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import NoReturn

import hydra

from heliocast.cli.words import unquote
from heliocast.core.errors import HeliocastError
from heliocast.core.files import as_path
from heliocast.core.settings import parse_names
from heliocast.training.hydra.compose import explained
from heliocast.training.hydra.defaults import CONFIG_DIR, TRAIN_KEYS, register_keys
from heliocast.training.hydra.overrides import literal, quoted

FOLDER_KEYS = {"hydra.run.dir", "hydra.sweep.dir"}
# One of the values in `a,b`. Commas within quotes or brackets do not end it.
SWEEP_ITEM = re.compile(r"""(?:^|,)('[^']*'(?=,|$)|"[^"]*"(?=,|$)|(?:\[[^]]*]|\([^)]*\)|[^,])*)""")


def as_override(word: str, multirun: bool) -> str:
    """A `key=value` argument as a Hydra override, with the value quoted if the key takes text."""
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
    if declared.form == "name" and (is_file or not multirun):
        values = [value]
    else:
        values = SWEEP_ITEM.findall(value)
    return f"{key}={','.join(_in_hydras_grammar(name, text) for text in values)}"


def _in_hydras_grammar(key: str, text: str) -> str:
    """One value of a key that takes text."""
    if text == "null":
        return text
    if TRAIN_KEYS[key].many and text.startswith("[") and text.endswith("]"):
        return literal(parse_names(text))
    if key == "name":  # it may quote other keys, as in name='lags ${model.window}'
        return quoted(unquote(text))
    return literal(unquote(text))


class FlagParser(ArgumentParser):
    """Raises our own error, where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise HeliocastError(f"The flags cannot be read: {message}. --help lists them.")


def parse_flags(words: Sequence[str]) -> Namespace:
    """Separate Hydra's flags from the overrides.

    Returns:
        `overrides`, `multirun`, `config_dir`, and `question`, which is set if a flag calls for
        `ask_hydra`.
    """
    parser = FlagParser(add_help=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--run", "-r", action="store_true")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--package", "-p")
    parser.add_argument("--cfg", "-c", dest="question", choices=["job", "hydra", "all"])
    parser.add_argument("--info", "-i", dest="question", nargs="?", const="all")
    for names in (["--hydra-help"], ["--version"], ["--shell-completion", "-sc"]):
        parser.add_argument(*names, dest="question", action="store_true", default=None)
    for names in (["--config-path", "-cp"], ["--config-name", "-cn"], ["--experimental-rerun"]):
        parser.add_argument(*names, dest="other_config")
    flags = parser.parse_intermixed_args(words)
    if flags.other_config:
        parser.error("only --config-dir adds to the configs")
    return flags


def ask_hydra(arguments: Sequence[str]) -> str:
    """What Hydra prints for a command line with a flag such as `--cfg job`."""
    answer = subprocess.run(
        [sys.executable, "-P", "-m", __name__, *arguments],
        # Hydra hands its errors on only under HYDRA_FULL_ERROR.
        env=os.environ | {"HYDRA_FULL_ERROR": "1", "PYTHONIOENCODING": "utf-8"},
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    if answer.returncode:
        raise HeliocastError(answer.stderr.strip().rpartition("\n")[2])
    return answer.stdout


def _answer() -> None:
    """Let `hydra.main` answer the question in `sys.argv`."""
    register_keys()
    sys.argv[0] = "heliocast train"  # the command that shell completion is installed for
    try:
        with explained():
            hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(lambda config: None)()
    except ValueError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    _answer()
