"""Add a tiny saved model, with its forecast, for each model that has none yet."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from runs import MODELS, train
from synthetic import weather

from heliocast.training.hydra.compose import compose_job

FOLDER = Path(__file__).parents[1] / "saved"
AT = pd.Timestamp("2023-04-16T09:00Z")
TINY = {"dense_units": 4, "lstm_units": 2, "kernels": 2, "trees": 3, "max_examples": 40}


def tiny_keys(model):
    if model == "best":
        networks = [{"model": name, "dense_units": 4} for name in ("lstm", "mlp")]
        return {"model__members": networks, "model__weights": [2, 1]}
    settings = compose_job([f"model={model}"]).config["model"]
    return {f"model__{key}": value for key, value in TINY.items() if key in settings}


if __name__ == "__main__":
    if not (FOLDER / "site.csv").exists():
        frame = weather(days=16, step="30min")
        FOLDER.mkdir(exist_ok=True)
        frame.assign(temp_air=(5 + frame["ghi"] / 60).round()).to_csv(
            FOLDER / "site.csv", index=False
        )
    for model in (name for name in MODELS if not (FOLDER / name).exists()):
        keys = {"data__step": "1h", "data__past": ["temp_air"], "split__test_length": "1d"}
        keys |= {"quantiles": [0.1, 0.9], **tiny_keys(model)}
        with TemporaryDirectory() as run:
            table = train(Path(run), pd.read_csv(FOLDER / "site.csv"), model, **keys)
            shutil.copytree(Path(run, "model"), FOLDER / model)
        issued = table.loc[table["issue_time"] == AT, ["forecast", "q10", "q90", "reference"]]
        issued.round(3).to_csv(FOLDER / model / "expected.csv", index=False)
