"""Small, seeded measurement series for tests."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from heliocast.core.sun import Site, sun_table

MUNICH = Site("munich", 48.1, 11.6, 520.0, "Europe/Berlin")


def weather(site=MUNICH, start="2023-04-01", days=40, step="1h", seed=0, memory=0.9):
    """Columns `time` (the interval's end, UTC) and `ghi`, with an AR(1) clear-sky index."""
    count = int(pd.Timedelta(days=days) / pd.Timedelta(step))
    edges = pd.date_range(start, periods=count + 1, freq=step, tz="UTC")
    noise = np.random.default_rng(seed).normal(size=count)
    cloud = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)
    index = 0.15 + 0.95 / (1 + np.exp(-2 * cloud - 0.5))
    ghi = index * sun_table(site, edges)["clear_sky"].to_numpy()
    return pd.DataFrame({"time": edges[1:], "ghi": ghi.round(2)})


def site_keys(site=MUNICH):
    return {
        "latitude": site.latitude,
        "longitude": site.longitude,
        "altitude": site.altitude,
        "local_timezone": site.local_timezone,
    }
