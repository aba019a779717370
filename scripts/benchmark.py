"""Reproduce the manual's figures: `python scripts/benchmark.py [NAME ...] [--data FOLDER]`."""

import argparse
import os
import platform
from importlib import import_module
from pathlib import Path

from environment import ROOT, enter_environment

NAMES = sorted(
    path.stem
    for path in (ROOT / "scripts/benchmarks").glob("*.py")
    if "\ndef run(" in path.read_text("utf-8")
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    parser.add_argument(
        "--data", type=Path, default=ROOT.parent / "shared", help="see docs/benchmarks.md"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()}; choose from {', '.join(NAMES)}")
    if not (arguments.data / "data/surfrad/sites.csv").is_file():
        parser.error(f"{arguments.data} does not hold the data that docs/benchmarks.md names")
    enter_environment(dev=True)
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    for name in arguments.names or NAMES:
        print(f"\n## {name}\n\n| Figure | Value | Target |\n|---|---|---|", flush=True)
        for row in import_module(f"benchmarks.{name}").run(arguments.data.resolve()):
            value = f"{row['value']:.4g}" if isinstance(row["value"], float) else row["value"]
            print(f"| {row['figure']} | {value} | {row['target'] or ''} |", flush=True)
