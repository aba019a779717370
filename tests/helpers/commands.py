"""`heliocast train` on a small file in the working directory, as a user would type it."""

import json
from pathlib import Path

from synthetic import site_keys, weather

from heliocast.cli.main import main

RIGS = Path(__file__).parent / "rigs"
SITE = ["data.path=site.csv", *(f"data.{key}={value}" for key, value in site_keys().items())]
COMMON = ["--config-dir", str(RIGS), "figures=false"]


def move_to(folder, monkeypatch):
    monkeypatch.chdir(folder)
    weather().to_csv("site.csv", index=False)


def words(text):
    data = [] if "data.sites" in text else SITE
    return ["train", *COMMON, *data, *text.split()]


def train(text):
    return main(words(text))


def records(sweep):
    """The `run.json` of each job, by its folder."""
    return {path.parent: json.loads(path.read_text()) for path in Path(sweep).glob("*/run.json")}


def statuses(sweep):
    return {record["run"]: record["status"] for record in records(sweep).values()}


def diary(start=""):
    return [line for line in Path("diary.txt").read_text().splitlines() if line.startswith(start)]
