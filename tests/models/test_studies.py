import numpy as np
import pytest
from runs import pooled, train
from synthetic import weather

from heliocast.features.task import Task
from heliocast.forecast.blend import build_method
from heliocast.training.config import CONFIG_DIR, Composer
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
