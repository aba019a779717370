"""Make the weights of `model=pretrained`: from SURFRAD 2023, from HRES up to 2019, or both.

Usage: python scripts/pretrain.py PATH/TO/surfrad/sites.csv --hres PATH/TO/hres/sites.csv
"""

import argparse
from dataclasses import fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from pretrain_nwp import pretrain_nwp

from heliocast.core.clock import DAY, format_duration
from heliocast.core.files import atomic
from heliocast.data.reader import Reader
from heliocast.data.site_data import SiteData, Window
from heliocast.data.sources import resolve_sources
from heliocast.forecast.storage import load_engine
from heliocast.models.pretrained import FOLDER, HORIZON, LAYOUT, LEVELS, NWP, STEPS, Pretrained
from heliocast.training.hydra.compose import compose_job
from heliocast.training.hydra.overrides import literal
from heliocast.training.run import run_job

END = pd.Timestamp("2024-01-01T00:00Z")
# A new site's sensor and sky are seldom level with the clear-sky model.
GAINS = (0.9, 1.0, 1.1)
RECIPE = {"epochs": 4, "batch_size": 512, "learning_rate": 0.005, "weight_decay": 0.2}
RECIPE |= {"max_examples": None}


def variant(station: SiteData, name: str, factor: float | np.ndarray) -> SiteData:
    table = station.table.assign(
        **{key: station.table[key] * factor for key in ("value", "observed")}
    )
    site = replace(station.site, name=f"{station.site.name} {name}")
    return replace(station, site=site, table=table, finer=None)


def variants(station: SiteData) -> list[SiteData]:
    """At several gains, and as a logger that has only just started, again and again."""
    day = ((station.table["end"] - station.grid.anchor) / DAY).to_numpy()
    starts = [np.where((day + shift) % 18.3 < 3, 1, np.nan) for shift in (0, 9)]
    return [variant(station, str(n), factor) for n, factor in enumerate([*GAINS, *starts])]


def pretrain(table: Path, step: str) -> dict[str, np.ndarray]:
    sources = resolve_sources({"sites": table, "step": step, "clear_sky": "ineichen"})
    stations = [Reader(source).read(Window(until=END)) for source in sources]
    fixed = {f.name: f.default for f in fields(Pretrained) if not f.init and f.repr}
    settings = {f"++model.{key}": value for key, value in (fixed | LAYOUT | RECIPE).items()}
    # A run needs a test period: the year's last hour will do, and is not looked at.
    settings |= {"split.test_length": "1h", "figures": False, "quantiles": LEVELS}
    settings["horizon"] = format_duration(HORIZON)
    job = compose_job(["model=lstm", *(f"{key}={literal(each)}" for key, each in settings.items())])
    with TemporaryDirectory() as folder:
        run_job(job, Path(folder), [each for station in stations for each in variants(station)])
        engine = load_engine(folder)
    climatology, cliper, network = (each.models[0].state for each in engine.pipelines())
    climate, gain = climatology["outputs"].mean(axis=0), cliper["gain"].mean(axis=0)
    return network | {"climate": climate, "gain": gain}


def save(name: str, arrays: dict[str, np.ndarray]) -> None:
    with atomic(FOLDER / f"{name}.npz") as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("surfrad", nargs="?", type=Path, help="for the past-only networks")
    parser.add_argument("--hres", type=Path, help="for the network that reads weather forecasts")
    tables = parser.parse_args()
    if not (tables.surfrad or tables.hres):
        parser.error("name at least one site table")
    for step in map(format_duration, STEPS if tables.surfrad else ()):
        save(step, pretrain(tables.surfrad, step))
    if tables.hres:
        save(NWP, pretrain_nwp(tables.hres))
