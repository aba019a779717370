"""SARIMA, the Gaussian process and SNNR, side by side with the usual libraries."""

from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.common import command, median_seconds, peers_python, seconds, side_by_side
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.neighbors import KNeighborsRegressor

from heliocast.core.clock import Period
from heliocast.evaluate.split import plan_folds
from heliocast.features.batch import make_batch
from heliocast.features.issue_times import issue_rows
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.split import Split
from heliocast.features.task import parse_task
from heliocast.features.timeline import build_timeline
from heliocast.forecast.pipeline import Pipeline
from heliocast.models.arima import Order, fit_process
from heliocast.models.examples import whole_windows
from heliocast.training.hydra.compose import compose_job
from heliocast.training.run_data import RunData

STATSFORECAST = """
import sys, time, pandas as pd
from statsforecast.models import ARIMA
series = pd.read_csv(sys.argv[1])["y"].to_numpy()
def fit():
    start = time.perf_counter()
    ARIMA((1, 0, 1), season_length=96, seasonal_order=(1, 0, 1), method="CSS").fit(series)
    return time.perf_counter() - start
print(sorted(fit() for _ in range(3))[1])
"""


class Case:
    """A study's model, with its training examples and the issue times of its test period."""

    def __init__(self, *words: str) -> None:
        config = compose_job(words).config
        (site,) = RunData.load(config["data"]).sites
        task = parse_task(config, [site])
        (fold,) = plan_folds(config["split"], [site])
        self.pipeline = pipeline = Pipeline(config["model"], task, seed=0)
        self.model, self.preprocessor = pipeline.models[0], pipeline.preprocessor
        period = Period(fold.history.start, fold.test.end)
        self.timeline = build_timeline(site, period, pipeline.history, task)
        known = Split(self.timeline, task, [site.site], pipeline.history, fold.history).train
        self.preprocessor.fit(known.store.timeline)
        (self.train,) = self.preprocessor.examples(*known)
        self.rows = issue_rows(self.timeline, task, [site.site], fold.test)

    def store(self) -> FeatureStore:
        """A new one each time, so that no timed run finds the features of the one before."""
        return FeatureStore(self.timeline, self.pipeline.task)

    def fit_and_forecast(self) -> np.ndarray:
        self.model.state = {}
        self.model.fit(self.train)
        self.pipeline.state = {"fitted": np.array([True])}
        return self.pipeline.predict(self.store(), self.rows)[..., 0]


def sarima(shared: Path) -> list[dict]:
    path = shared / "oracles/sarima-input.csv"
    series = pd.read_csv(path)["y"].to_numpy()
    stretches = [(series, np.ones(len(series), dtype=bool))]
    ours = median_seconds(lambda: fit_process(Order(1, 0, 1, 1, 0, 1, 96), stretches))
    theirs = float(command(peers_python(), "-c", STATSFORECAST, path))
    return [row("SARIMA fit, times faster than statsforecast", theirs / ours, "at least 5")]


def gaussian_process(shared: Path) -> list[dict]:
    site = f"data.sites={shared}/data/sites.csv", "data.site=saint-pierre"
    case = Case("experiment=lauret", "model=gp", "horizon=1h", *site)
    (test,) = case.preprocessor.examples(case.store(), case.rows)
    window, forecasts = case.model.window, {}

    def theirs() -> None:
        kernel = ConstantKernel() * RBF() + WhiteKernel()
        peer = GaussianProcessRegressor(kernel, normalize_y=True)
        peer.fit(case.train.past(window), case.train.target[:, 0])
        forecasts["theirs"] = peer.predict(test.past(window))

    speed = seconds(theirs) / median_seconds(case.fit_and_forecast, 3)
    forecasts["ours"] = case.model.predict(test)[:, 0, 0]
    rmse = {
        name: np.sqrt(np.mean(((values - test.target[:, 0]) * test.scale[:, 0]) ** 2))
        for name, values in forecasts.items()
    }
    return [
        row("GP for one lead, times faster than scikit-learn", speed, "at least 10"),
        row("GP RMSE over scikit-learn's", rmse["ours"] / rmse["theirs"], "at most 1.01"),
    ]


def seasonal_neighbours(shared: Path) -> list[dict]:
    """The middle of the reduced search space."""
    site = f"data.sites={shared}/data/surfrad/sites.csv", "data.site=bon"
    settings = "model.window=6", "model.seasons=4", "model.neighbours=15"
    case = Case("experiment=hans_klages", "model=snnr", *site, *settings)
    ages, train = case.model.ages, whole_windows(case.train, case.model.lags)
    view = case.preprocessor.view(case.store())
    week = make_batch(view, case.rows, np.arange(12) + 1, in_sequence=True)
    patterns, past = train.lags(ages), week.past(case.model.lags)

    def theirs() -> np.ndarray:
        peer, path = KNeighborsRegressor(15).fit(patterns, train.target[:, 0]), past
        for _ in range(12):
            path = np.column_stack([path, peer.predict(path[:, -1 - ages])])
        return path[:, -12:] * week.scale

    same = np.abs(case.fit_and_forecast() - theirs()) < 0.01
    daylight = ~case.timeline.dark[week.future_rows]
    ours_seconds, their_seconds = side_by_side(case.fit_and_forecast, theirs, repeats=9)
    return [
        row("SNNR week, time over scikit-learn's", ours_seconds / their_seconds, "at most 1"),
        row("SNNR daylight forecasts equal to scikit-learn's, %", 100 * same[daylight].mean(), ""),
    ]


def row(figure: str, value: float, target: str) -> dict:
    return {"figure": figure, "value": float(value), "target": target}


def run(shared: Path) -> list[dict]:
    return [*sarima(shared), *seasonal_neighbours(shared), *gaussian_process(shared)]
