"""Small, seeded archives of weather forecast runs for tests."""

import numpy as np
import pandas as pd
from synthetic import MUNICH, weather

HOUR = pd.Timedelta("1h")


def forecast_runs(start="2023-04-01", days=4, every="12h", hours=36, skill=0.5, site=MUNICH):
    """Hourly runs with `issue_time`, `time` and `ghi`, for the days of `synthetic.weather`.

    Each is `skill` times that weather, plus the rest from a weather of its own.
    """
    truth = weather(site, start, days + hours // 24 + 1)
    other = weather(site, start, days + hours // 24 + 1, seed=1)["ghi"].to_numpy()
    firsts = np.arange(0, 24 * days, pd.Timedelta(every) // HOUR)
    rows = (firsts[:, None] + np.arange(hours)).ravel()
    own = other[rows] * np.random.default_rng(2).uniform(0.8, 1.1, len(firsts)).repeat(hours)
    return pd.DataFrame(
        {
            "issue_time": truth["time"].array[firsts.repeat(hours)] - HOUR,
            "time": truth["time"].array[rows],
            "ghi": (skill * truth["ghi"].to_numpy()[rows] + (1 - skill) * own).round(2),
        }
    )
