"""Add tiny saved models, with their forecasts, for each layout that has none yet."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from layouts import LAYOUTS

FOLDER = Path(__file__).parents[1] / "saved_layouts"
COLUMNS = ["site", "issue_time", "forecast", "q10", "q90", "reference"]
MODELS = {
    "lstm": {"model.dense_units": 4, "model.lstm_units": 2},
    "gbm": {"model.trees": 4, "model.leaf_examples": 5, "model.leaves": 4},
    "ar": {},
}

if __name__ == "__main__":
    for name, layout in LAYOUTS.items():
        if (FOLDER / name).exists():
            continue
        layout.write(FOLDER / name)
        for model, tiny in MODELS.items():
            with TemporaryDirectory() as scratch:
                run = layout.train(Path(scratch), model, settings={"quantiles": [0.1, 0.9], **tiny})
                shutil.copytree(run.folder / "model", FOLDER / name / model)
            table = run.forecasts
            lit = table[table["scored"] & (table["clear_sky"] > 200)]["issue_time"]
            at = lit[lit >= lit.min() + pd.Timedelta("27h")].min()
            issued = table.loc[table["issue_time"] == at, COLUMNS]
            issued.to_csv(FOLDER / name / model / "expected.csv", index=False, float_format="%.4f")
