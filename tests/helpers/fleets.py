"""A small fleet of plants under one sky, whose clouds drift east."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from synthetic import MUNICH, site_keys

from heliocast.core.sun import sun_table

PEAKS = {"a": 50, "b": 80, "c": 60, "d": 100, "e": 40}  # kW, from west to east
REGIONS = {"a": "west", "b": "west", "c": "east", "d": "east", "e": "east"}


def meters(days=70, seed=0):
    """Each plant's hourly `time` and `power`. Clouds reach each an hour after the one before."""
    edges = pd.date_range("2023-04-01", periods=24 * days + 1, freq="h", tz="UTC")
    clear = sun_table(MUNICH, edges)["clear_sky"].to_numpy() / 1000
    noise = np.random.default_rng(seed).normal(size=(1 + len(PEAKS), len(clear)))
    shared = lfilter([0.6], [1, -0.8], noise[0])
    frames = {}
    for number, (name, peak) in enumerate(PEAKS.items()):
        cloud = np.roll(shared, number) + 0.3 * noise[1 + number]
        index = 0.2 + 0.85 / (1 + np.exp(-2 * cloud - 0.5))
        frames[name] = pd.DataFrame({"time": edges[1:], "power": (peak * index * clear).round(3)})
    return frames


def write_fleet(folder, frames, **changes):
    """Write the plants' files and their site table. `changes` holds further cells, by plant."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
        place = site_keys() | {"longitude": MUNICH.longitude + 0.2 * list(PEAKS).index(name)}
        meter = {"path": f"{name}.csv", "power": "power", "unit": "kW", "label": "end"}
        row = {"name": name, **meter, **place, "region": REGIONS[name]}
        rows.append(row | changes.get(name, {}))
    pd.DataFrame(rows).to_csv(folder / "sites.csv", index=False)
    return folder / "sites.csv"
