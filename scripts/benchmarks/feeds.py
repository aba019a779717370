"""Our EMHASS feed through EMHASS's own parser, on a plain day and across both clock changes."""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from benchmarks.common import ROOT, command, peers_python
from benchmarks.surfrad import figure

import heliocast
from heliocast.cli.main import main

sys.path.append(str(ROOT / "tests/helpers"))  # for its synthetic plant

EMHASS = "emhass==0.18.7"
# What its parser imports. The whole of EMHASS would bring solvers, and an older NumPy.
PARSER_NEEDS = [
    "aiofiles",
    "aiohttp",
    "orjson",
    "pandas",
    "plotly",
    "pytz",
    "pyyaml",
    "scikit-learn",
]
# Each issue time, with EMHASS's step in minutes. Ours is 15.
CASES = {"2023-06-21T08:00Z": 15, "2023-03-25T11:00Z": 30, "2023-10-28T11:00Z": 60}


def emhass_python() -> Path:
    python = peers_python(PARSER_NEEDS)
    command(python, "-m", "pip", "install", "--quiet", "--no-deps", EMHASS)
    return python


def run(shared: Path) -> list[dict]:
    from operation import QUIET, write_sites

    parser, figures = [emhass_python(), Path(__file__).with_name("emhass_parser.py")], []
    with TemporaryDirectory() as name:
        folder = Path(name)
        table = write_sites(folder, ["roof"], start="2023-01-01", days=305, step="15min")
        settings = {"horizon": "2d", "split.test_length": "0d", "split.test_end": "2023-02-01"}
        run = heliocast.train(
            None, "cliper", sites=table, settings=settings | QUIET, folder=folder / "run"
        )
        for at, minutes in CASES.items():
            words = [f"run={run.folder}", f"data.sites={table}", f"at={at}", "format=emhass"]
            assert main(["predict", *words, f"out={folder / 'feed.json'}"]) == 0
            theirs = json.loads(
                command(*parser, folder / "feed.json", at, minutes).splitlines()[-1]
            )
            ours = run.forecaster.forecast(sites=table, at=at).set_index("start")["forecast"]
            means = 1000 * ours.resample(pd.Timedelta(minutes=minutes)).mean()[: len(theirs)]
            label = f"From {at}, {len(theirs)} steps of {minutes} min: greatest difference (W)"
            figures.append(figure(label, float(np.abs(means - theirs).max()), "under 0.1"))
    return figures
