"""Chronos-2 beside the LSTM, on the same sample of issue times, with what each costs."""

import time
from pathlib import Path
from typing import Any

import pandas as pd
from benchmarks.dayahead import TEST, TOMORROW
from benchmarks.surfrad import backtest, figure, rmse, scored, slashed

ROW = ["site", "issue_time", "end"]
# Chronos learns nothing, so it needs no validation forecasts. Its own range comes at no cost.
ZERO_SHOT = {"split.validation_length": "2d", "quantiles": [0.1, 0.9], "calibrate": False}
ONE_PROCESS = {"jobs": 1}  # whose CPU time is then the whole cost
EVERY_TIME_OF_DAY = "1155min"  # 77 steps, which share no factor with the 96 of a day


def run(shared: Path) -> list[dict]:
    return [*minutes(shared), *day_ahead(shared)]


def minutes(shared: Path) -> list[dict]:
    """SURFRAD in 2024, with an LSTM for each station, trained on 2023."""
    sample = ONE_PROCESS | {"issue_every": EVERY_TIME_OF_DAY}
    lstm, lstm_seconds = _with_cpu_seconds(scored, shared, "lstm", False, sample)
    chronos, seconds = _with_cpu_seconds(scored, shared, "chronos", True, sample | ZERO_SHOT)
    _require_same_rows(lstm, chronos)
    leads = "at 15 / 60 / 180 min"
    return [
        figure(f"SURFRAD: rows {leads}", slashed(lstm.groupby("lead_minutes").size(), 0)),
        figure(f"cliper: RMSE {leads}", slashed(rmse(lstm.assign(forecast=lstm["reference"])))),
        figure(f"lstm: RMSE {leads}", slashed(rmse(lstm))),
        figure(f"chronos: RMSE {leads}", slashed(rmse(chronos))),
        *_range_and_cost(chronos, seconds, lstm_seconds),
    ]


def day_ahead(shared: Path) -> list[dict]:
    """The same stations in 2020 with ECMWF's runs. One LSTM learns from all, up to 2019."""

    def rows(model: str, settings: dict[str, Any]) -> pd.DataFrame:
        settings = TEST | TOMORROW | ONE_PROCESS | {"issue_every": "3d"} | settings
        return backtest(model, settings, sites=shared / "data/hres/sites.csv").query("scored")

    lstm, lstm_seconds = _with_cpu_seconds(rows, "lstm", {})
    chronos, seconds = _with_cpu_seconds(rows, "chronos", ZERO_SHOT)
    _require_same_rows(lstm, chronos)
    forecasts = {
        "cliper": lstm.assign(forecast=lstm["reference"]),
        "nwp": lstm.assign(forecast=lstm["nwp"]),
        "lstm": lstm,
        "chronos": chronos,
    }
    return [
        figure("A day ahead: rows", len(lstm)),
        *(
            figure(f"{name}: RMSE, mean of the stations", rmse(table, "site").mean())
            for name, table in forecasts.items()
        ),
        *_range_and_cost(chronos, seconds, lstm_seconds),
    ]


def _with_cpu_seconds(work: Any, *arguments: Any) -> tuple[pd.DataFrame, float]:
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def _require_same_rows(first: pd.DataFrame, second: pd.DataFrame) -> None:
    rows = [set(table[ROW].itertuples(index=False)) for table in (first, second)]
    if rows[0] != rows[1]:
        raise RuntimeError("The two models were scored on different rows.")


def _range_and_cost(chronos: pd.DataFrame, seconds: float, lstm_seconds: float) -> list[dict]:
    covered = chronos["observed"].between(chronos["q10"], chronos["q90"])
    forecasts = len(chronos[["site", "issue_time"]].drop_duplicates())
    return [
        figure("chronos: coverage of its own 10-90 % range", 100 * covered.mean()),
        figure(
            "CPU seconds: chronos / lstm with its training", slashed([seconds, lstm_seconds], 0)
        ),
        figure("chronos: CPU seconds for each scored forecast", seconds / forecasts),
    ]
