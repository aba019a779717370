"""Five plants from their meters alone, one and three hours ahead, refitted monthly."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.chain import read, site_of
from benchmarks.surfrad import backtest, figure, slashed

from heliocast.core.sun import solar_position

# The first day of the test period, and the peak in kW.
PLANTS = {
    "system50": ("2013-01-01", 2.922),
    "sydney": ("2011-10-01", 0.812),
    "shaded": ("2023-02-01", 4.114),
    "clipped": ("2019-03-01", 29.43),
    "tracker": ("2018-07-01", 20_192),
}
LEADS = (60, 180)
MAX_ZENITH = 85


def run(shared: Path, refit_every: str | None = "30d") -> list[dict]:
    figures = []
    for model, target in [("cliper", None), ("lstm", "at most 13.1 / 18.6")]:
        scores = pd.concat(
            {
                name: score(
                    shared,
                    name,
                    model,
                    {"split.test_start": start, "split.refit_every": refit_every},
                )
                for name, (start, _) in PLANTS.items()
            }
        )
        mean = scores.groupby("lead_minutes").mean()
        figures += [figure(f"{model}, {name}", slashed(scores["rmse"][name], 2)) for name in PLANTS]
        figures += [
            figure(f"{model}, mean", slashed(mean["rmse"], 2), target),
            figure(f"{model}, mean with the flagged rows", slashed(mean["rmse_with_flagged"], 2)),
        ]
    for name, row in scores.xs(LEADS[0], level="lead_minutes").iterrows():
        figures.append(
            figure(f"Rows flagged at 1 h, {name}", f"{row.flagged:.0f} of {row.rows:.0f}")
        )
    return figures


def score(shared: Path, name: str, model: str, settings: dict[str, Any]) -> pd.DataFrame:
    """RMSE in % of the peak by lead, where the sun is up at the issue time and at the target."""
    sites = shared / "data/plants/sites.csv"
    keys = pd.read_csv(sites).set_index("name").loc[name]
    table = backtest(model, settings, sites=sites, site=name)
    table = table[table["lead_minutes"].isin(LEADS)]
    last_middles = pd.DatetimeIndex(table["issue_time"] - (table["end"] - table["start"]) / 2)
    last_zenith = solar_position(site_of(keys), last_middles)["zenith"].to_numpy()
    table = table.assign(in_file=table["end"].map(read(sites.parent / keys["path"])["power"]))
    table = table[(table["zenith"] < MAX_ZENITH) & (last_zenith < MAX_ZENITH)]
    table = table.dropna(subset="in_file")
    squares = (100 * (table["forecast"] - table["in_file"]) / PLANTS[name][1]) ** 2
    leads = table["lead_minutes"]
    return pd.DataFrame(
        {
            "rmse": np.sqrt(squares[table["scored"]].groupby(leads).mean()),
            "rmse_with_flagged": np.sqrt(squares.groupby(leads).mean()),
            "flagged": (~table["scored"]).groupby(leads).sum(),
            "rows": squares.groupby(leads).size(),
        }
    )
