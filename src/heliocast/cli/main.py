"""The `heliocast` command. Each subcommand is imported only when it runs."""

import gc
import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from heliocast.cli.imports import lasting_imports
from heliocast.core.errors import HeliocastError, did_you_mean

COMMANDS = {
    "train": "train a model, forecast a test period and score it",
    "inspect": "read a file, and say what is in it and what is wrong with it",
    "predict": "issue a forecast from the latest measurements",
    "report": "compare runs on their common rows",
    "serve": "forecast unattended, with an archive, a status page and feeds",
    "fetch": "download weather forecasts, or the benchmark's measurements",
}
EXIT_MISTAKE = 2
EXIT_INTERRUPTED = 130
EXIT_BROKEN_PIPE = 141


def usage() -> str:
    rows = "\n".join(f"  {name:<8} {meaning}" for name, meaning in COMMANDS.items())
    return (
        f"Usage: heliocast COMMAND [key=value ...]\n\n{rows}\n\n"
        "heliocast COMMAND --help lists a command's keys.\n\nExample:\n  heliocast train model=lstm"
    )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a subcommand: a module of this package with `HELP` and `run(words) -> exit code`."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="replace")  # a narrow encoding may lack a sign such as ²
    name, *words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help"):
        print(usage())
        return 0
    if name == "--version":
        print(import_module("importlib.metadata").version("heliocast"))
        return 0
    logger = logging.getLogger("heliocast")
    console, level = logging.StreamHandler(), logger.level
    console.setLevel(logging.INFO)
    logger.addHandler(console)
    logger.setLevel(logging.INFO)
    try:
        if name not in COMMANDS:
            raise HeliocastError(f"{name} is not a command. {did_you_mean(name, COMMANDS)}")
        with lasting_imports():
            command = import_module(f"heliocast.cli.{name}")
        if "-h" in words or "--help" in words:
            print(command.HELP)
            return 0
        return command.run(words)
    except HeliocastError as error:
        print(f"Error: {error}", file=sys.stderr)
        return EXIT_MISTAKE
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return EXIT_INTERRUPTED
    except BrokenPipeError:  # as under `| head`; Python would complain again on flushing at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_BROKEN_PIPE
    finally:
        logger.removeHandler(console)
        logger.setLevel(level)


def run_and_exit(arguments: Sequence[str] | None = None) -> NoReturn:
    """`main` as a whole process.

    torch and Lightning import a great many lasting objects. By default, Python would search them
    for garbage again and again, and once more at exit.
    """
    gc.set_threshold(50_000)
    code = main(arguments)
    gc.freeze()
    sys.exit(code)
