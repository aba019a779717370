"""The five studies on their stand-in stations: the tables of docs/studies.md."""

from collections.abc import Iterable
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from heliocast.training.config import Composer, compose_job
from heliocast.training.run import run_job
from heliocast.training.sweeps.space import SearchSpace

QUIET = "figures=false", "++trainer.enable_progress_bar=false"
STATIONS = ("bon", "dra", "fpk", "gwn", "psu", "sxf", "tbl")
TEST_WEEKS = ("2024-03-01", "2024-07-01", "2024-11-01")
DRAWS = 2  # settings of each grid, for each of those weeks
PROFILES = ("tsknn", "sdp", "tsknn_ro")
# A day-ahead model's history is chosen on 2020, up to the sensor's fault in December.
TUNING = "split.test_start=2020-01-01", "split.test_end=2020-12-01"
TEST = ("split.test_start=2021-01-01",)


class Study:
    def __init__(self, shared: Path, experiment: str, site: str) -> None:
        table = "data/surfrad/sites.csv" if site in STATIONS else "data/sites.csv"
        self.words = f"experiment={experiment}", f"data.sites={shared / table}", f"data.site={site}"

    def scores(self, metric: str, model: str, *words: str) -> pd.Series:
        """The test score at each lead in minutes, and at `all`."""
        with TemporaryDirectory() as folder:
            job = compose_job([*self.words, f"model={model}", *words, *QUIET])
            metrics = run_job(job, Path(folder))
        rows = metrics[(metrics["split"] == "test") & (metrics["site"] == "all")]
        return rows.set_index(rows["lead_minutes"].astype(str))[metric]


def line(figure: str, values: Iterable[float], digits: int, target: str = "") -> dict:
    text = " / ".join(f"{value:.{digits}f}" for value in values)
    return {"figure": figure, "value": text, "target": target}


def marikkar(shared: Path) -> list[dict]:
    study = Study(shared, "marikkar", "temixco")
    return [
        line(
            f"temixco {name}, RMSE at 10, 30, 60 min",
            study.scores("rmse", name)[["10", "30", "60"]],
            1,
        )
        for name in ("cnn", "lstm", "ar", "mar")
    ]


def hans_klages(shared: Path) -> list[dict]:
    rows = []
    for name in ("persistence", "nnr", "snnr", "arima", "sarima"):
        weeks = [
            Study(shared, "hans_klages", site).scores("rmse", name, f"split.test_start={start}")
            for site in STATIONS
            for start in TEST_WEEKS
        ]
        mean = np.mean([week[["15", "60", "180"]] for week in weeks], axis=0)
        rows.append(line(f"SURFRAD {name}, mean RMSE of 21 weeks at 15, 60, 180 min", mean, 1))
    return rows


def hans_klages_grids(shared: Path) -> list[dict]:
    """How likely a setting drawn from each search space is to beat persistence."""
    rng, leads = np.random.default_rng(0), ["15", "60", "180"]
    names = "nnr", "snnr", "arima", "sarima"
    axes = {
        name: SearchSpace(Composer(), ["experiment=hans_klages", f"grid={name}"]).blocks[0]
        for name in names
    }
    ratios: dict[str, list[pd.Series]] = {name: [] for name in names}
    for site, start in product(STATIONS, TEST_WEEKS):
        study, week = Study(shared, "hans_klages", site), f"split.test_start={start}"
        reference = study.scores("rmse", "persistence", week)[leads]
        for name in names * DRAWS:
            words = [str(rng.choice(each)) for key, each in axes[name].items() if "." in key]
            ratios[name].append(study.scores("rmse", name, week, *words)[leads] / reference)
    return [
        line(
            f"SURFRAD grid={name}, % of {len(drawn)} settings below persistence at 15, 60, 180 min",
            100 * np.mean(np.array(drawn) < 1, axis=0),
            0,
        )
        for name, drawn in ratios.items()
    ]


def lauret(shared: Path) -> list[dict]:
    study = Study(shared, "lauret", "saint-pierre")
    targets = dict.fromkeys(("persistence", "climatology", "ar"), "")
    targets |= dict.fromkeys(("mlp", "gp", "svr"), "below persistence from 2 h")
    return [
        line(
            f"saint-pierre {name}, nRMSE % at 1 to 6 h",
            100 * study.scores("nrmse", name).drop("all"),
            1,
            target,
        )
        for name, target in targets.items()
    ]


def kamarianakis(shared: Path) -> list[dict]:
    study = Study(shared, "kamarianakis", "temixco")

    def lnq_r(name: str, *words: str) -> float:
        return study.scores("lnq_r", name, *words)["all"]

    rows = [
        line(f"temixco 2021 {name}, lnq_r", [lnq_r(name, *TEST)], 4)
        for name in ("seasonal_persistence", *PROFILES)
    ]
    tuned = []
    for name in PROFILES:
        days = min(range(7, 57, 7), key=lambda days: lnq_r(name, f"model.days={days}", *TUNING))
        tuned.append(lnq_r(name, f"model.days={days}", *TEST))
        rows.append(line(f"temixco 2021 {name} on {days} days, the best in 2020", tuned[-1:], 4))
    trees = lnq_r("gbm", *TEST)
    gain = 100 * (1 - trees / min(tuned))
    return [
        *rows,
        line("temixco 2021 gbm, lnq_r", [trees], 4),
        line("gbm below the best of the three, %", [gain], 1, "at least 3"),
    ]


def ariga_zheng(shared: Path) -> list[dict]:
    study = Study(shared, "ariga_zheng", "tokyo")

    def mae(name: str, *words: str) -> float:
        return study.scores("mae_kwh_m2", name, *words)["all"]

    rows = [
        line(f"tokyo {name}, MAE in kWh/m²", [mae(name)], 3)
        for name in ("moving_average", "exponential_smoothing")
    ]
    for name in ("lasso", "svr", "lstm"):
        for weather in (False, True):
            words = [(f"model.covariates={weather}", f"model.window={n}") for n in (1, 7, 30, 365)]
            figure = f"tokyo {name} {'ARX' if weather else 'AR'}, MAE at 1, 7, 30, 365 days"
            target = "below AR at 1 day" if weather and name != "lstm" else ""
            rows.append(line(figure, [mae(name, *each) for each in words], 3, target))
    return rows


def run(shared: Path) -> list[dict]:
    studies = marikkar, hans_klages, hans_klages_grids, lauret, kamarianakis, ariga_zheng
    return [row for study in studies for row in study(shared)]
