"""The five studies on their stand-in stations: the tables of docs/studies.md."""

from collections.abc import Iterable
from contextlib import redirect_stdout
from io import StringIO
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from heliocast.cli.main import main
from heliocast.training.hydra.compose import Composer, compose_job
from heliocast.training.run import run_job
from heliocast.training.sweeps.space import SearchSpace

QUIET = "figures=false", "++trainer.enable_progress_bar=false"
STATIONS = ("bon", "dra", "fpk", "gwn", "psu", "sxf", "tbl")
TEST_WEEKS = ("2024-03-01", "2024-07-01", "2024-11-01")
SURFRAD_LEADS = ["15", "60", "180"]
DRAWS = 2  # settings of each grid, for each of those weeks
ESTIMATORS = "median,least_squares,weighted_least_squares,student_t"


class Study:
    def __init__(self, shared: Path, experiment: str, site: str, *words: str) -> None:
        table = shared / ("data/surfrad/sites.csv" if site in STATIONS else "data/sites.csv")
        self.words = f"experiment={experiment}", f"data.sites={table}", f"data.site={site}", *words

    def scores(self, score: str, model: str, *words: str) -> pd.Series:
        """One run's test score at each lead in minutes, and at `all`."""
        with TemporaryDirectory() as folder:
            job = compose_job([*self.words, f"model={model}", *words, *QUIET])
            return by_lead(run_job(job, Path(folder)), "test")[score]

    def sweep(self, score: str, *words: str) -> pd.DataFrame:
        """A row a run, as the sweep ranks them: `rank`, `validation`, and the test's leads."""
        return score_of(self.sweep_metrics(*words), score)

    def sweep_metrics(self, *words: str) -> dict[str, pd.DataFrame]:
        """The `metrics.csv` of each of a sweep's runs, by name, best first."""
        with TemporaryDirectory() as folder, redirect_stdout(StringIO()) as printed:
            if main(["train", "-m", *self.words, *words, *QUIET, f"hydra.sweep.dir={folder}"]):
                raise RuntimeError(f"The sweep failed:\n{printed.getvalue()}")
            ranking = pd.read_csv(Path(folder, "ranking.csv"))
            return {
                entry.run: pd.read_csv(Path(folder, entry.folders, "metrics.csv"))
                for entry in ranking.itertuples()
            }


def score_of(runs: dict[str, pd.DataFrame], score: str) -> pd.DataFrame:
    """One score of `Study.sweep_metrics`, in the table that `Study.sweep` gives."""
    rows = {}
    for rank, (run, metrics) in enumerate(runs.items(), start=1):
        validation = by_lead(metrics, "validation").loc["all", score]
        rows[run] = {"rank": rank, "validation": validation, **by_lead(metrics, "test")[score]}
    return pd.DataFrame.from_dict(rows, orient="index")


def by_lead(metrics: pd.DataFrame, split: str) -> pd.DataFrame:
    rows = metrics[(metrics["split"] == split) & (metrics["site"] == "all")]
    return rows.set_index(rows["lead_minutes"].astype(str))


def line(figure: str, values: Iterable[float], digits: int, target: str = "") -> dict:
    text = " / ".join(f"{value:.{digits}f}" for value in values)
    return {"figure": figure, "value": text, "target": target}


def scored_rows(runs: dict[str, pd.DataFrame]) -> dict:
    """How many test rows each lead has, and all together. They are the same for every run."""
    counts = score_of(runs, "n").drop(columns=["rank", "validation"]).iloc[0]
    at_leads = counts.drop("all")
    return line(
        "Scored test rows: fewest and most at a lead, all",
        [at_leads.min(), at_leads.max(), counts["all"]],
        0,
    )


def ranking_lines(
    title: str, ranking: pd.DataFrame, leads: list[str], digits: int, factor: float = 1
) -> list[dict]:
    return [
        line(
            f"{title}, rank {row['rank']:.0f}: {run}; validation, and test at {', '.join(leads)}",
            factor * row[["validation", *leads]],
            digits,
        )
        for run, row in ranking.iterrows()
    ]


def marikkar(shared: Path) -> list[dict]:
    runs = Study(shared, "marikkar", "temixco").sweep_metrics()
    leads = ["10", "30", "60"]
    return [
        *ranking_lines("temixco RMSE", score_of(runs, "rmse"), leads, 1),
        *ranking_lines("temixco MAE", score_of(runs, "mae"), leads, 1),
        *ranking_lines("temixco MAPE %", score_of(runs, "mape"), leads, 1, factor=100),
        scored_rows(runs),
    ]


def hans_klages(shared: Path) -> list[dict]:
    weeks = [
        Study(shared, "hans_klages", site).sweep_metrics(f"split.test_start={start}")
        for site, start in product(STATIONS, TEST_WEEKS)
    ]
    errors = pd.concat(score_of(runs, "rmse") for runs in weeks)
    means = errors.groupby(level=0).mean().sort_values("validation")
    means["rank"] = means["validation"].rank()
    counts = sum(score_of(runs, "n").loc["persistence", SURFRAD_LEADS] for runs in weeks)
    return [
        *ranking_lines("SURFRAD mean RMSE of 21 weeks", means, SURFRAD_LEADS, 1),
        line("Scored test rows at 15, 60, 180", counts, 0),
    ]


def hans_klages_grids(shared: Path) -> list[dict]:
    """How likely a setting drawn from each search space is to beat persistence."""
    rng, leads = np.random.default_rng(0), SURFRAD_LEADS
    names = "nnr", "snnr", "arima", "sarima"
    axes = {
        name: SearchSpace(Composer(), ["experiment=hans_klages", f"grid={name}"]).blocks[0]
        for name in names
    }
    ratios: dict[str, list[pd.Series]] = {name: [] for name in names}
    for site, start in product(STATIONS, TEST_WEEKS):
        study = Study(shared, "hans_klages", site, f"split.test_start={start}")
        reference = study.scores("rmse", "persistence")[leads]
        for name in names * DRAWS:
            words = [str(rng.choice(each)) for key, each in axes[name].items() if "." in key]
            ratios[name].append(study.scores("rmse", name, *words)[leads] / reference)
    return [
        line(
            f"SURFRAD grid={name}, % of {len(drawn)} settings below persistence at 15, 60, 180 min",
            100 * np.mean(np.array(drawn) < 1, axis=0),
            0,
        )
        for name, drawn in ratios.items()
    ]


def lauret(shared: Path) -> list[dict]:
    runs = Study(shared, "lauret", "saint-pierre").sweep_metrics()
    ranking = score_of(runs, "nrmse")
    leads = [str(60 * hours) for hours in range(1, 7)]
    ratios = ranking.loc[["mlp", "gp", "svr"], leads[1:]] / ranking.loc["persistence", leads[1:]]
    return [
        *ranking_lines("saint-pierre nRMSE %", ranking, leads, 2, factor=100),
        scored_rows(runs),
        line("The worst of mlp, gp, svr over persistence, 2 to 6 h", ratios.max(), 2, "below 1"),
    ]


def kamarianakis(shared: Path) -> list[dict]:
    study = Study(shared, "kamarianakis", "temixco", "split.test_start=2021-01-01")
    runs = study.sweep_metrics("grid=weeks")
    weeks = score_of(runs, "lnq_r")
    estimators = study.sweep("lnq_r", "model=sdp", f"model.estimator={ESTIMATORS}")
    others = study.sweep("lnq_r", "model=seasonal_persistence,gbm")
    chosen = weeks.groupby(lambda run: run.split()[0])["all"].first()  # each model's first rank
    gain = 100 * (1 - others.loc["gbm", "all"] / chosen.min())
    return [
        *ranking_lines("temixco lnq_r, grid=weeks", weeks, ["all"], 4),
        scored_rows(runs),
        *ranking_lines("temixco lnq_r, estimators", estimators, ["all"], 4),
        *ranking_lines("temixco lnq_r, other models", others, ["all"], 4),
        line("gbm below the best of the three at their chosen weeks, %", [gain], 1, "at least 3"),
    ]


def kamarianakis_intervals(shared: Path) -> list[dict]:
    """The profile's 10-90 % range: by quantile regression, as in the paper, and calibrated."""
    study = Study(shared, "kamarianakis", "temixco", "split.test_start=2021-01-01")
    runs = study.sweep_metrics("model=sdp", "quantiles=[0.1,0.9]", "calibrate=false,true")
    return [
        *ranking_lines("temixco coverage %", score_of(runs, "coverage"), ["all"], 1, factor=100),
        *ranking_lines("temixco width", score_of(runs, "width"), ["900", "1140", "1440", "all"], 0),
    ]


def ariga_zheng_lstm(shared: Path) -> list[dict]:
    """The cross-validation whose first rank is the experiment's LSTM."""
    ranking = Study(shared, "ariga_zheng", "tokyo").sweep("mae_kwh_m2", "grid=lstm_cv")
    return ranking_lines("tokyo MAE in kWh/m², grid=lstm_cv", ranking, ["all"], 4)


def ariga_zheng(shared: Path) -> list[dict]:
    study = Study(shared, "ariga_zheng", "tokyo")
    runs = study.sweep_metrics("grid=windows")
    windows = score_of(runs, "mae_kwh_m2")
    baselines = "model=moving_average,exponential_smoothing", "model.covariates=false"
    one_day = windows["all"].filter(regex="(lasso|svr) .* window=1$").sort_index().to_numpy()
    return [
        *ranking_lines("tokyo MAE in kWh/m², grid=windows", windows, ["all"], 3),
        scored_rows(runs),
        *ranking_lines("tokyo MAE in kWh/m²", study.sweep("mae_kwh_m2", *baselines), ["all"], 3),
        line("ARX over AR at 1 day: lasso, svr", one_day[1::2] / one_day[::2], 3, "below 1"),
    ]


def run(shared: Path) -> list[dict]:
    parts = (
        *(marikkar, hans_klages, hans_klages_grids, lauret),
        *(kamarianakis, kamarianakis_intervals, ariga_zheng_lstm, ariga_zheng),
    )
    return [row for part in parts for row in part(shared)]
