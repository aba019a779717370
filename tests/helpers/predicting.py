"""`heliocast predict`, as tests call it."""

import pandas as pd

from heliocast.cli.main import main

NOON = pd.Timestamp("2023-05-08T11:00Z")  # in Munich, within the test period of `weather()`
ROOF = ["pv.kwp=5", "pv.tilt=30", "pv.azimuth=180"]


def predict(run, path, *words):
    out = path.with_name("forecast.parquet")
    assert main(["predict", f"run={run}", f"data.path={path}", f"out={out}", *words]) == 0
    return pd.read_parquet(out)


def backtest(run, issue_time, name="forecasts"):
    table = pd.read_parquet(run / f"{name}.parquet")
    return table[table["issue_time"] == issue_time].reset_index(drop=True)


def saved(frame, path, until=NOON):
    """The file of the rows up to `until`."""
    frame[frame["time"] <= until].to_csv(path, index=False)
    return path


def kinds(table):
    """Of the warnings of `Forecaster.forecast`."""
    return {warning["kind"] for warning in table.attrs["warnings"]}
