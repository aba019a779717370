import numpy as np
import pandas as pd
import pytest
from runs import pooled, train
from synthetic import site_keys, weather

from heliocast.cli.main import main
from heliocast.features.task import Task
from heliocast.forecast.blend import build_method
from heliocast.report.comparison.charts import all_charts
from heliocast.report.comparison.compare import compare
from heliocast.training.hydra.compose import CONFIG_DIR, Composer
from heliocast.training.sweeps.space import SearchSpace

# Each grid's experiment, and its size by the paper's tables.
GRIDS = {
    "cnn": ("marikkar", 4 * 2 * 3 * 5 * 4 * 2 * 6 * 2 * 4),
    "lstm": ("marikkar", 4 * 4 * 2 * 6 * 3 * 5 * 4),
    "networks_small": ("marikkar", 16),
    "nnr": ("hans_klages", 36 * 20 * 2 * 20),
    "nnr_radius": ("hans_klages", 36 * 20 * 2 * 5),
    "arima": ("hans_klages", 36 * 11 * 11 * 3),
    "snnr": ("hans_klages", 12 * 11 * 7 * 2 * 20),
    "snnr_radius": ("hans_klages", 12 * 11 * 7 * 2 * 5),
    "sarima": ("hans_klages", 12 * 3 * 3 * 4 * 4 * 2 * 2),
    "snnr_reduced": ("hans_klages", 847),
    "weeks": ("kamarianakis", 3 * 8),
    "lstm_cv": ("ariga_zheng", 16),
    "windows": ("ariga_zheng", 3 * 2 * 4),
}
# Each study's data and shortened test period, and the leads that it should give.
STUDIES = {
    "marikkar": ("10min", 12, {}, range(10, 61, 10)),
    "hans_klages": ("15min", 24, {}, range(15, 181, 15)),
    "lauret": ("1h", 30, {"split__test_length": "10d"}, range(60, 361, 60)),
    "kamarianakis": ("10min", 30, {}, range(900, 1441, 10)),
    "ariga_zheng": ("1h", 80, {"data__local_timezone": "Etc/GMT-1"}, [1440]),
}


@pytest.mark.parametrize("name", sorted(path.stem for path in (CONFIG_DIR / "grid").iterdir()))
def test_a_grid_has_the_papers_size_and_its_ends_build(name):
    experiment, size = GRIDS[name]
    grid = SearchSpace(Composer(), [f"experiment={experiment}", f"grid={name}"])
    assert grid.size == size
    for end in (0, -1):
        job = grid.composer.job([words[end] for words in grid.blocks[0].values()])
        method = build_method(job.config["model"], Task(900, 12), seed=0)
        assert all(pipeline.history > 0 for pipeline in method.pipelines())


@pytest.mark.parametrize("name", STUDIES)
def test_every_model_of_a_study_runs_on_any_site(name, tmp_path):
    step, days, keys, leads = STUDIES[name]
    frame = weather(step=step, days=days)
    frame["temp_air"] = np.random.default_rng(0).normal(15, 3, len(frame)).round(1)
    for word in SearchSpace(Composer(), [f"experiment={name}"]).blocks[0]["model"]:
        model = word.removeprefix("model=")
        table = train(tmp_path / model, frame, model, experiment=name, **keys)
        assert sorted(set(table["lead_minutes"])) == list(leads)
        assert table.loc[table["scored"], "fallback"].mean() < 0.1
        assert pooled(tmp_path / model).loc["all", "nrmse"] < 1


def sweep(folder, frame, *words):
    """Run `heliocast train -m` into `folder / "sweep"`, and give its ranking."""
    frame.to_csv(folder / "site.csv", index=False)
    site = [f"data.{key}={value}" for key, value in site_keys().items()]
    places = f"data.path='{folder / 'site.csv'}'", f"hydra.sweep.dir='{folder / 'sweep'}'"
    assert main(["train", "-m", *words, *site, *places, "figures=false"]) == 0
    return pd.read_csv(folder / "sweep/ranking.csv")


@pytest.mark.parametrize(
    ("name", "score"),
    [
        ("marikkar", "rmse"),
        ("hans_klages", "rmse"),
        ("lauret", "nrmse"),
        ("kamarianakis", "lnq_r"),
        ("ariga_zheng", "mae"),
    ],
)
def test_a_study_ranks_by_its_papers_score(name, score):
    assert Composer().job([f"experiment={name}"]).config["score"]["rank_by"] == score


def test_day_ahead_profiles_rank_by_lnq_r_and_show_one_interval(tmp_path):
    words = "experiment=kamarianakis", "model=sdp", "model.days=2,4,7", "quantiles=[0.1,0.5,0.9]"
    ranking = sweep(tmp_path, weather(days=30), *words)
    assert ranking["validation_lnq_r"].is_monotonic_increasing
    result = compare([str(tmp_path / "sweep")])
    assert result.tables["leaderboard"]["lnq_r"].is_monotonic_increasing
    day = all_charts(result)["profiles"]["profiles"][1]
    _, best, *others = day.series
    assert [each.low for each in others] == [None, None]
    folder = ranking.set_index("run").loc[best.name, "folders"]
    table = pd.read_parquet(tmp_path / "sweep" / folder / "forecasts.parquet")
    rows = table[table["scored"] & (table["end"].dt.strftime("%F") == day.title[:10])]
    assert pytest.approx(rows[["q10", "q90"]].to_numpy()) == np.array([best.low, best.high]).T


def test_a_grids_boxes_stand_against_persistence_of_transmissivity(tmp_path):
    frame, study = weather(step="15min", days=20), "experiment=hans_klages"
    persistence = sweep(tmp_path, frame, study, "model=persistence")["test_rmse"].item()
    few = "model.window=1,2", "model.neighbours=10", "model.seasons=1", "split.train_length=4d,60d"
    sweep(tmp_path, frame, study, "grid=snnr_reduced", *few)
    result = compare([str(tmp_path / "sweep")])
    boxes = all_charts(result)["sweep"]["sweep_split_train_length"][-1]
    assert boxes.baseline == ("persistence", pytest.approx(persistence, rel=1e-4))
    assert set(result.tables["sweep"]["runs"]) == {2}  # persistence is in no box


@pytest.mark.parametrize("model", ["cnn", "lstm"])
def test_marikkars_networks_run_every_epoch_and_keep_the_last(model, tmp_path, monkeypatch):
    from heliocast.training.lightning_module import ForecastModule

    def worsen(module, batch):
        return 1.0 + module.current_epoch + 0 * batch.target.sum()

    kept = []
    monkeypatch.setattr(ForecastModule, "validation_step", worsen)
    monkeypatch.setattr(ForecastModule, "on_fit_end", lambda it: kept.append(it.best_epoch.number))
    keys = {"model__epochs": 14, "trainer__max_epochs": None}
    train(tmp_path, weather(days=8), model, experiment="marikkar", **keys)
    assert kept == [14, 14]  # the fit and the refit
