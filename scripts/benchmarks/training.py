"""What the choices in the training loop gain: another loss, and fine-tuning."""

from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

import heliocast

SEEDS = (0, 1, 2)
SITES = ("saint-pierre", "temixco", "lyngby")


def scores_of(shared: Path, site: str, model: str, settings: dict) -> dict:
    """The pooled test scores of one run."""
    settings = {"logger": None, "trainer.enable_progress_bar": False, **settings}
    with TemporaryDirectory() as folder:
        sites = shared / "data/sites.csv"
        run = heliocast.train(None, model, settings=settings, folder=folder, sites=sites, site=site)
    return run.metrics.query("split == 'test'").iloc[-1].to_dict()


def criterion(shared: Path) -> list[dict]:
    """The LSTM on saint-pierre, by the squared and by the absolute error."""
    rows = []
    mae = {}
    for name, target in (("squared error", None), ("L1Loss", "torch.nn.L1Loss")):
        settings = {"model.criterion._target_": target}
        runs = [
            scores_of(shared, "saint-pierre", "lstm", settings | {"seed": seed}) for seed in SEEDS
        ]
        mae[name] = [each["mae"] for each in runs]
        rows.append(row(f"MAE with {name}, W/m²", mean(mae[name])))
        rows.append(row(f"RMSE with {name}, W/m²", mean(each["rmse"] for each in runs)))
    for seed, squared, absolute in zip(SEEDS, mae["squared error"], mae["L1Loss"], strict=True):
        rows.append(row(f"MAE saved, seed {seed}, %", 100 * (1 - absolute / squared), "at least 3"))
    return rows


def fine_tuning(shared: Path) -> list[dict]:
    """The shipped network with three epochs on 180 days, against the same with none."""
    rows = []
    for site in SITES:
        rmse = {}
        for epochs in (0, 3):
            settings = {"model.epochs": epochs, "split.train_length": "180d", "data.step": "1h"}
            rmse[epochs] = scores_of(shared, site, "pretrained", settings)["rmse"]
        rows.append(row(f"{site}: RMSE fine-tuned over shipped", rmse[3] / rmse[0]))
    return rows


def row(figure: str, value: float, target: str = "") -> dict:
    return {"figure": figure, "value": float(value), "target": target}


def run(shared: Path) -> list[dict]:
    return [*criterion(shared), *fine_tuning(shared)]
