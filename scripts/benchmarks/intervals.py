"""The LSTM's quantiles on SURFRAD, against CLIPER with the quantiles of its training errors."""

from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.surfrad import LEADS, figure, scored, slashed

from heliocast.core.clock import Period
from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources
from heliocast.features.task import Task
from heliocast.features.timeline import build_timeline

DECILES = np.arange(1, 10) / 10
YEAR = Period(pd.Timestamp("2023-01-01T00:00Z"), pd.Timestamp("2024-01-01T00:00Z"))


def cliper_error_deciles(index: np.ndarray, steps: int) -> np.ndarray:
    before, after = index[:-steps], index[steps:]
    gain, mean = pd.Series(before).corr(pd.Series(after)), np.nanmean(index)
    return np.nanquantile(after - mean - gain * np.nan_to_num(before - mean), DECILES)


def pinball(quantiles: np.ndarray, observed: np.ndarray) -> float:
    errors = observed[:, None] - quantiles
    return float(np.mean(errors * (DECILES - (errors < 0))))


def run(shared: Path) -> list[dict]:
    return [*three(shared), *nine(shared)]


def three(shared: Path) -> list[dict]:
    rows = scored(shared, "lstm", settings={"quantiles": [0.1, 0.5, 0.9]})
    covered = 100 * rows["observed"].between(rows["q10"], rows["q90"])
    coverage = covered.groupby([rows["site"], rows["lead_minutes"]]).mean().unstack()
    return [
        figure(f"{site}: coverage with three quantiles (%)", slashed(by_lead), "76 to 84")
        for site, by_lead in coverage.iterrows()
    ]


def nine(shared: Path) -> list[dict]:
    table = scored(shared, "lstm", settings={"quantiles": DECILES})
    figures = []
    for source in resolve_sources({"sites": shared / "data/surfrad/sites.csv"}):
        index = build_timeline(Reader(source).read(), YEAR, 0, Task(900, 1)).index
        coverage, gain = [], []
        for lead in LEADS:
            rows = table[(table["site"] == source.name) & (table["lead_minutes"] == lead)]
            observed = rows["observed"].to_numpy()
            spread = np.outer(rows["clear_sky"], cliper_error_deciles(index, lead // 15))
            baseline = pinball((rows[["reference"]].to_numpy() + spread).clip(0), observed)
            coverage.append(100 * rows["observed"].between(rows["q10"], rows["q90"]).mean())
            gain.append(
                100 - 100 * pinball(rows.filter(regex=r"^q\d").to_numpy(), observed) / baseline
            )
        figures += [
            figure(f"{source.name}: 10-90 % coverage (%)", slashed(coverage), "76 to 84"),
            figure(f"{source.name}: pinball loss below CLIPER's (%)", slashed(gain), "at least 10"),
        ]
    return figures
