"""Forecast tables and run folders whose errors are known."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

from heliocast.evaluate.metrics import score_table
from heliocast.report.comparison.compare import compare


@cache
def _sky(site, days, step, first):
    """Sunny from 06:00 to 18:00 UTC, with clouds that depend on the site and time alone."""
    ends = pd.date_range(
        first, periods=int(pd.Timedelta(days=days) / pd.Timedelta(step)), freq=step, tz="UTC"
    )
    hours = ((ends - pd.Timestamp("2024", tz="UTC")) / pd.Timedelta(hours=1)).to_numpy()
    clear_sky = np.maximum(-900 * np.cos(hours * np.pi / 12), 0).round(3)
    phase = sum(site.encode())
    index = 0.65 + 0.35 * np.sin(hours / 31 + phase) + 0.2 * np.sin(hours**2 + phase)
    return pd.DataFrame({"end": ends, "clear_sky": clear_sky, "observed": index * clear_sky})


def make_table(
    run="a",
    noise=30,
    seed=0,
    site="home",
    days=20,
    step="1h",
    leads=3,
    first="2024-03-20",
    band=False,
):
    """Errors are normal with the deviation `noise`; the reference's have 60."""
    sky = _sky(site, days, step, first)
    length = pd.Timedelta(step)
    minutes = length // pd.Timedelta(minutes=1)
    table = sky.loc[sky.index.repeat(leads)].reset_index(drop=True)
    table["lead_minutes"] = np.tile(minutes * np.arange(1, leads + 1), len(sky))
    table["start"] = table["end"] - length
    table["issue_time"] = table["end"] - pd.to_timedelta(table["lead_minutes"], unit="min")
    table["forecast"] = table["observed"] + np.random.default_rng(seed).normal(0, noise, len(table))
    table["reference"] = table["observed"] + np.random.default_rng(10**6).normal(0, 60, len(table))
    if band:
        table["q10"], table["q90"] = (table["forecast"] + z * noise for z in (-1.2816, 1.2816))
    scored = table["clear_sky"] > 50
    return table.assign(run=run, model=run.split()[0], site=site, scored=scored, fallback=False)


def as_power(table, peak):
    """The same forecasts in shares of the peak, for a plant with this peak in kW."""
    values = table.filter(regex=r"^(forecast|observed|reference|clear_sky|nwp|q\d+)$")
    return table.assign(**(values * peak / 1000), unit="kW", peak=peak)


def issued_daily(table, hour, days):
    """A table of one lead as if issued at this hour UTC, each time for the next `days` days."""
    latest = (table["start"] - pd.Timedelta(hours=hour)).dt.floor("D") + pd.Timedelta(hours=hour)
    issues = [table.assign(issue_time=latest - pd.Timedelta(days=day)) for day in range(days)]
    table = pd.concat(issues, ignore_index=True)
    return table.assign(lead_minutes=(table["end"] - table["issue_time"]) // pd.Timedelta("1min"))


def write_run(folder, table, settings=None, timezone="UTC", validation_rmse=None, **record):
    folder.mkdir(parents=True)
    table.to_parquet(folder / "forecasts.parquet")
    record = {
        "status": "finished",
        "run": table["run"].iloc[0],
        "model": table["model"].iloc[0],
        "settings": {"horizon": "3h", **(settings or {})},
        "sites": [{"name": site, "local_timezone": timezone} for site in table["site"].unique()],
        **record,
    }
    (folder / "run.json").write_text(json.dumps(record), encoding="utf-8")
    if validation_rmse is not None:
        metrics = score_table(table).assign(split="validation", rmse=validation_rmse)
        metrics.to_csv(folder / "metrics.csv", index=False)
    return folder


@pytest.fixture(name="make_table", scope="session")
def make_table_fixture():
    return make_table


@pytest.fixture(name="write_run", scope="session")
def write_run_fixture():
    return write_run


@pytest.fixture(name="as_power", scope="session")
def as_power_fixture():
    return as_power


@pytest.fixture(name="issued_daily", scope="session")
def issued_daily_fixture():
    return issued_daily


@pytest.fixture
def compared(tmp_path):
    """Compare tables, each written as a run, and whatever else is in the folder."""

    def compare_runs(*tables, rank_by=None, reference=None, **options):
        for number, table in enumerate(tables):
            write_run(tmp_path / "sweep" / str(number), table, **options)
        return compare([str(tmp_path / "*")], rank_by=rank_by, reference=reference)

    return compare_runs
