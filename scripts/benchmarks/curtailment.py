"""A home that may not export: does its forecast still say what its plant could give?"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.surfrad import figure, slashed

import heliocast

KWP = 6.0
BATTERY_KWH = 5.0
BASE_LOAD_KW = 0.35
EVENING_LOAD_KW = 1.0  # on top of that, from 17:00 to 22:00
PLACE = {"latitude": -35.46, "longitude": 149.24, "altitude": 600, "local_timezone": "Etc/GMT-10"}
SETTINGS = {"issue_at": "10:00", "horizon": "24h", "quantiles": [0.1, 0.5, 0.9]}
QUIET = {"figures": False, "logger": None, "trainer.enable_progress_bar": False}
TEST = {"split.test_start": "2013-07-01"}
# By name: the battery's size, and the value of `data.curtailed`.
HOMES = {"with a battery": (BATTERY_KWH, "soc>=99"), "without one": (0, "held_back")}
DESCRIBED = {"kwp": KWP, "tilt": 36, "azimuth": 38}  # as GEFCom published it for zone 1
CASES = [("lstm", True), ("lstm", False), ("pretrained", True)]  # a model, and if it has weather
SCORES = {"energy": "at least 80 with the key", "RMSE": None, "10-90 % coverage": None}


def run(shared: Path) -> list[dict]:
    folder = shared / "data/gefcom"
    plant = pd.read_csv(folder / "zone1.csv.gz", parse_dates=["time"])[["time", "power"]]
    plant["power"] *= KWP
    figures = []
    for model, has_weather in CASES:
        keys = {"nwp": folder / "zone1-nwp.csv.gz", "nwp_delay": "0min"} if has_weather else {}
        free = forecasts(plant, model, keys)
        label = f"{model}, {'with' if has_weather else 'no'} weather"
        for name, (battery_kwh, condition) in HOMES.items():
            home = simulated_home(plant, battery_kwh)
            marked = {"curtailed": condition}
            ways = {"no key": {}, "data.curtailed": marked, "and pv.*": marked | {"pv": DESCRIBED}}
            tables = [forecasts(home, model, keys | further) for further in ways.values()]
            scores = zip(*(against(free, table) for table in tables), strict=True)
            for (score, target), values in zip(SCORES.items(), scores, strict=True):
                title = f"{label}, {name}: {score} with {' / '.join(ways)} (%)"
                figures.append(figure(title, slashed(values, 0), target))
    return figures


def simulated_home(plant: pd.DataFrame, battery_kwh: float) -> pd.DataFrame:
    """The hourly meter of a plant that can feed only the home's load and its battery."""
    hour = plant["time"].dt.tz_convert(PLACE["local_timezone"]).dt.hour
    load = BASE_LOAD_KW + EVENING_LOAD_KW * hour.between(18, 22)
    load *= np.random.default_rng(0).lognormal(0, 0.3, len(plant))
    stored = 0.0
    rows = []
    for possible, used in zip(plant["power"].fillna(0), load, strict=True):
        given = min(possible, used + battery_kwh - stored)
        stored = max(stored + given - used, 0)
        rows.append((given, 100 * stored / (battery_kwh or 1), given < possible))
    home = pd.DataFrame(rows, columns=["power", "soc", "held_back"]).round(4)
    return home.assign(time=plant["time"], power=home["power"].where(plant["power"].notna()))


def forecasts(meter: pd.DataFrame, model: str, keys: dict[str, Any]) -> pd.DataFrame:
    with TemporaryDirectory() as folder:
        keys = keys | PLACE | {"power": "power", "unit": "kW", "folder": folder}
        return heliocast.train(meter, model, settings=SETTINGS | QUIET | TEST, **keys).forecasts


def against(free: pd.DataFrame, marked: pd.DataFrame) -> list[float]:
    """`SCORES` against what the plant could have given. The first two are of the free plant's."""
    truth = free["observed"].where(free["scored"])
    squares = [((table["forecast"] - truth) ** 2).mean() for table in (marked, free)]
    holds = truth.between(marked["q10"], marked["q90"])[truth.notna()]
    energy = marked["forecast"].sum() / free["forecast"].sum()
    return [100 * energy, 100 * np.sqrt(squares[0] / squares[1]), 100 * holds.mean()]
