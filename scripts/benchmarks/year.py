"""The service through a simulated year, 50 kills and a full disk. It needs Linux."""

import logging
import resource
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import ROOT
from benchmarks.surfrad import figure

import heliocast
from heliocast.service.retraining import start_process

sys.path.append(str(ROOT / "tests/helpers"))  # the tests run the same code, in brief

YEAR = ("2023-01-01 05:00", "2024-01-01 05:00")
KILLS = 50


def resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def year(folder: Path) -> list[dict]:
    from simulated_year import simulate

    outcome = simulate(folder, [YEAR], start_process, resident_megabytes)
    steps, taken = len(outcome.expected), sum(bool(each.folder) for each in outcome.retrainings)
    once = outcome.issued.value_counts().reindex(outcome.expected).eq(1).sum()
    failed = sum(each.outcome == "failed" for each in outcome.retrainings)
    first, last = outcome.memory[1], outcome.memory[-1]
    return [
        figure(
            f"Steps with one forecast ({len(outcome.issued):,} archived)", int(once), str(steps)
        ),
        figure(
            f"Failed retrainings ({len(outcome.retrainings)} in all, {taken} taken)", failed, "0"
        ),
        figure("Kinds of warning", ", ".join(sorted(outcome.warnings))),
        figure(f"Memory, month 12 over month 2 ({first:.0f} MB)", last / first, "at most 1.05"),
        figure("Greatest gap to a backtest's score", float(max(outcome.gaps.values())), "rounding"),
        figure("Archive, bytes a forecast", (folder / "live.db").stat().st_size // steps),
    ]


def kills(folder: Path) -> list[dict]:
    """The rig raises as soon as a forecast is lost, or a wrong model is in use."""
    from kills import Rig
    from operation import QUIET, write_sites

    table = write_sites(folder, ["roof"], start="2023-03-01", days=400)
    settings = {"split.test_length": "0d", "split.test_end": "2023-04-01", "horizon": "1d"}
    heliocast.train(None, "ar", sites=table, settings=settings | QUIET, folder=folder / "run")
    rig = Rig(folder / "run", {"sites": table, "site": "roof"}, folder, "2023-04-02")
    left = rig.kill(KILLS)
    rig.fill_disk()
    models = len({model for _, model, _ in rig.served})
    return [
        figure(
            f"Served, and archived after {KILLS} kills ({models} models)", len(rig.served), "all"
        ),
        *(figure(f"Kills that left behind: {what}", count) for what, count in left.items()),
        figure("A full disk", "served on; archived later"),
    ]


def run(shared: Path) -> list[dict]:
    logging.disable(logging.ERROR)  # the faults are meant
    try:
        with TemporaryDirectory() as first, TemporaryDirectory() as second:
            return [*year(Path(first)), *kills(Path(second))]
    finally:
        logging.disable(logging.NOTSET)
