"""Add tiny saved models that need more than measurements, and a folder of fetched runs."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from open_meteo_server import serve
from synthetic import MUNICH, site_keys, weather
from weather_runs import forecast_runs

import heliocast
from heliocast.data.fetch.open_meteo import OpenMeteo, fetch_latest

FOLDER = Path(__file__).parents[1] / "saved_inputs"
PLUGIN = "stored_plugins"
START = "2024-04-01"
AT = pd.Timestamp("2024-04-19T09:00Z")
COLUMNS = ["forecast", "q10", "q90", "reference", "nwp", "nwp_age_minutes", "data_age_minutes"]
COMMON = {"quantiles": [0.1, 0.9], "split.test_length": "2d", "figures": False, "logger": None}
OWN_MODELS = {
    "summed": "_target_: stored_plugins.Summed\nwidth: 4\nwindow: 4\nepochs: 2\n"
    "transforms: [clear_sky_index, standardise]\n",
    "debiased": "_target_: stored_plugins.Debiased\ntransforms: [clear_sky_index]\n",
}
ENCODER = {"model.encoder._target_": "stored_plugins.Gru", "+model.encoder.units": 2}
# By its folder: each model's name and settings.
MODELS = {
    "network": ("network", {"model.dense_units": 4, **ENCODER}),
    "network_subclass": ("summed", {}),
    "model_subclass": ("debiased", {}),
    "nwp": ("nwp", {"horizon": "2d"}),
    "delay": ("lstm", {"data.delay": "2h", "model.dense_units": 4, "model.lstm_units": 2}),
}


def forecast(name, nwp="nwp.csv"):
    forecaster = heliocast.load(FOLDER / name, plugin=PLUGIN)
    return forecaster.forecast(FOLDER / "site.csv", nwp=FOLDER / nwp, at=AT)


def add_model(name, model, settings):
    keys = {"nwp": FOLDER / "nwp.csv", "nwp_delay": "5h", **site_keys()}
    with TemporaryDirectory() as scratch:
        Path(scratch, "model").mkdir()
        for own, text in OWN_MODELS.items():
            Path(scratch, f"model/{own}.yaml").write_text(text)
        keys |= {"config_dir": scratch, "folder": Path(scratch, "run")}
        run = heliocast.train(FOLDER / "site.csv", model, settings=COMMON | settings, **keys)
        shutil.copytree(run.folder / "model", FOLDER / name)
    table = forecast(name)
    table[COLUMNS].round(3).to_csv(FOLDER / name / "expected.csv", index=False)
    if table.attrs["totals"]:
        pd.DataFrame(table.attrs["totals"]).to_csv(FOLDER / name / "totals.csv", index=False)


def add_fetched_folder():
    """One past run, one that the server lacks, and a latest forecast that comes after `AT`."""
    place = MUNICH.latitude, MUNICH.longitude, FOLDER / "fetched"
    with serve(AT + pd.Timedelta("8h")) as server:
        server.missing_runs.add("2024-04-19T06:00")
        with OpenMeteo(server.url, None, 3, server.clock) as service:
            service.fetch_past_runs(*place, AT.floor("D"))
        fetch_latest(*place, url=server.url, clock=server.clock)
    forecast("nwp", "fetched")[COLUMNS].round(3).to_csv(FOLDER / "fetched.csv", index=False)


if __name__ == "__main__":
    if not FOLDER.exists():
        FOLDER.mkdir()
        weather(start=START, days=20).to_csv(FOLDER / "site.csv", index=False)
        runs = forecast_runs(START, days=20, every="24h", hours=60)
        runs.to_csv(FOLDER / "nwp.csv", index=False)
    for name, (model, settings) in MODELS.items():
        if not (FOLDER / name).exists():
            add_model(name, model, settings)
    if not (FOLDER / "fetched").exists():
        add_fetched_folder()
