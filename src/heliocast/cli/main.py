"""The `heliocast` command: it picks the subcommand, and turns its errors into exit codes.

A subcommand is a module of this package, with `HELP` and `run(words)`, which returns the exit code.
It is imported only when it runs.
"""

import gc
import io
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import NoReturn

from heliocast.core.errors import HeliocastError, did_you_mean

COMMANDS = {
    "train": "train a model, forecast a test period and score it",
    "inspect": "read a file, and say what is in it and what is wrong with it",
    "predict": "issue a forecast from the latest measurements",
    "report": "compare runs on their common rows",
    "serve": "forecast unattended, with an archive, a status page and feeds",
    "fetch": "download weather forecasts, or measurements from Home Assistant or SURFRAD",
}
EXIT_MISTAKE = 2
EXIT_INTERRUPTED = 130
EXIT_BROKEN_PIPE = 141
LARGE_IMPORT_MODULES = 100  # an import that loads more modules than this is a large library's
GC_THRESHOLD = 50_000  # the number of new objects between two garbage collections


def usage() -> str:
    """What `heliocast --help` prints."""
    rows = "\n".join(f"  {name:<8} {meaning}" for name, meaning in COMMANDS.items())
    return (
        f"Usage: heliocast COMMAND [key=value ...]\n\n{rows}\n\n"
        "heliocast COMMAND --help lists a command's keys.\n\nExample:\n  heliocast train model=lstm"
    )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit code."""
    _tolerate_narrow_encodings()
    if arguments is None:
        arguments = sys.argv[1:]
    name, *words = arguments or ["--help"]
    if name in ("-h", "--help"):
        print(usage())
        return 0
    if name == "--version":
        print(import_module("importlib.metadata").version("heliocast"))
        return 0
    try:
        with _logging_to_console():
            return _run_subcommand(name, words)
    except HeliocastError as error:
        print(f"Error: {error}", file=sys.stderr)
        return EXIT_MISTAKE
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return EXIT_INTERRUPTED
    except BrokenPipeError:  # as under `| head`; Python would complain again on flushing at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_BROKEN_PIPE


def run_and_exit(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run `main`, and end the process with its exit code.

    torch and Lightning import a great many lasting objects. By default, Python would search them
    for garbage again and again, and once more at exit.
    """
    gc.set_threshold(GC_THRESHOLD)
    code = main(arguments)
    gc.freeze()
    sys.exit(code)


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Import large libraries in this block, to keep the garbage collector away from them.

    torch, Lightning and pvlib make a million objects that last as long as the process. Searching
    those for garbage, during the import and afterwards, would only cost time.
    """
    modules_before = len(sys.modules)
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules_before + LARGE_IMPORT_MODULES:
            gc.freeze()
        if was_enabled:
            gc.enable()


def _run_subcommand(name: str, words: list[str]) -> int:
    if name not in COMMANDS:
        raise HeliocastError(f"{name} is not a command. {did_you_mean(name, COMMANDS)}")
    with lasting_imports():
        command = import_module(f"heliocast.cli.{name}")
    if "-h" in words or "--help" in words:
        print(command.HELP)
        return 0
    return command.run(words)


def _tolerate_narrow_encodings() -> None:
    """Print ? for a sign that the terminal's encoding lacks, such as ², rather than fail."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="replace")


@contextmanager
def _logging_to_console() -> Iterator[None]:
    """Show Heliocast's notes and warnings on standard error, for the length of the block."""
    logger = logging.getLogger("heliocast")
    callers_level = logger.level
    console = logging.StreamHandler()
    console.setLevel(logging.INFO)
    logger.addHandler(console)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(console)
        logger.setLevel(callers_level)
