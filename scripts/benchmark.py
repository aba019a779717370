"""Reproduce the manual's figures: `python scripts/benchmark.py [NAME ...] [--data FOLDER]`.

NAME.PART runs one part of a benchmark, as in studies.lauret.
"""

import argparse
import os
import platform
import re
from importlib import import_module
from pathlib import Path

from environment import ROOT, enter_environment

# Read from the source, since the benchmarks cannot be imported outside their environment.
SOURCES = {path.stem: path.read_text("utf-8") for path in ROOT.glob("scripts/benchmarks/*.py")}
NAMES = sorted(name for name, source in SOURCES.items() if "\ndef run(" in source)
PARTS = [
    f"{name}.{part}"
    for name in NAMES
    for part in re.findall(r"\ndef (?!run\()([a-z]\w*)\(shared: Path\) -> list", SOURCES[name])
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    parser.add_argument(
        "--data", type=Path, default=ROOT.parent / "shared", help="see docs/benchmarks.md"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*NAMES, *PARTS}:
        choices = ", ".join(sorted(NAMES + PARTS))
        parser.error(f"there is no benchmark {unknown.pop()}; choose from {choices}")
    if not (arguments.data / "data/surfrad/sites.csv").is_file():
        parser.error(f"{arguments.data} does not hold the data that docs/benchmarks.md names")
    enter_environment(dev=True)
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    for name in arguments.names or NAMES:
        print(f"\n## {name}\n\n| Figure | Value | Target |\n|---|---|---|", flush=True)
        module, _, part = name.partition(".")
        measure = getattr(import_module(f"benchmarks.{module}"), part or "run")
        for row in measure(arguments.data.resolve()):
            value = f"{row['value']:.4g}" if isinstance(row["value"], float) else row["value"]
            print(f"| {row['figure']} | {value} | {row['target'] or ''} |", flush=True)
