"""Hydra's own flags: `-m` and `--config-dir`, and the questions such as `--cfg` and `--info`.

`hydra.main` answers a question. It takes over its process, from `sys.argv` to the logging set-up,
so it gets one of its own, in which this module is the program.
"""

import os
import subprocess
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import NoReturn

import hydra

from heliocast.core.errors import HeliocastError
from heliocast.training.hydra.defaults import CONFIG_DIR, register_keys
from heliocast.training.hydra.errors import explained


class FlagParser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise HeliocastError(f"The flags cannot be read: {message}. --help lists them.")


def parse_flags(words: Sequence[str]) -> Namespace:
    """Gives `overrides`, `multirun`, `config_dir`, and `question`: whether to `ask_hydra`."""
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
    register_keys()
    sys.argv[0] = "heliocast train"  # the command that shell completion is installed for
    try:
        with explained():
            hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(lambda config: None)()
    except ValueError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    _answer()
