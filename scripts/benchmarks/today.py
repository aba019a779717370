"""How often the 10-90 % range of today's total holds on system 50, with prompt and late data."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
from benchmarks.surfrad import figure, slashed

import heliocast

ZONE = "America/Denver"
ISSUE_TIMES = ("09:00", "14:00")
TEST = {"split.test_start": "2013-01-01"}
SETTINGS = {"horizon": "24h", "quantiles": [0.1, 0.5, 0.9], "figures": False, "logger": None}
QUIET = {"trainer.enable_progress_bar": False}


def run(shared: Path) -> list[dict]:
    return [*once_a_day(shared), *every_step(shared)]


def once_a_day(shared: Path) -> list[dict]:
    """A model for each issue time."""
    figures = []
    for delay in (None, "6h"):
        runs = [todays_totals(shared, "lstm", delay, TEST | {"issue_at": at}) for at in ISSUE_TIMES]
        figures += coverage(shared, f"issue_at, data.delay={delay or 'null'}", pd.concat(runs))
    return figures


def every_step(shared: Path) -> list[dict]:
    """One model that issues every hour, of which the same two issue times are scored."""
    figures = []
    for delay in (None, "6h"):
        totals = todays_totals(shared, "lstm", delay, TEST, step="1h")
        figures += coverage(shared, f"every hour, data.delay={delay or 'null'}", totals)
    return figures


def todays_totals(
    shared: Path, model: str, delay: str | None, settings: dict[str, Any], step: str | None = None
) -> pd.DataFrame:
    keys = {"sites": shared / "data/plants/sites.csv", "site": "system50"}
    with TemporaryDirectory() as folder:
        settings = SETTINGS | QUIET | settings
        run = heliocast.train(
            model=model, settings=settings, folder=folder, delay=delay, step=step, **keys
        )
    return run.totals[run.totals["days_ahead"] == 0]


def coverage(shared: Path, name: str, totals: pd.DataFrame) -> list[dict]:
    """On the days that are scored, and on all that the meter has whole, outages included."""
    totals = totals.reset_index(drop=True)
    totals["metered"] = totals["day"].map(metered_days(shared))
    clock = totals["issue_time"].dt.tz_convert(ZONE).dt.strftime("%H:%M")
    figures = []
    for truth, days in {"observed": "scored days", "metered": "all metered days"}.items():
        rows = totals.dropna(subset=truth)
        holds = 100 * rows[truth].between(rows["q10"] - 1e-6, rows["q90"] + 1e-6)
        by_time = [holds[clock[rows.index] == at].mean() for at in ISSUE_TIMES]
        label = f"{name}: coverage at {' / '.join(ISSUE_TIMES)} on {days} (%)"
        figures.append(figure(label, slashed(by_time), "74 to 86"))
    return figures


def metered_days(shared: Path) -> pd.Series:
    """The kWh of each local day without a gap, from the file itself."""
    meter = pd.read_csv(shared / "data/plants/system50.csv.gz", parse_dates=["time"])
    power = meter.set_index("time")["power"].asfreq("15min").clip(lower=0)
    days = (power.index - pd.Timedelta("1min")).tz_convert(ZONE).strftime("%Y-%m-%d")
    return power.groupby(days).sum(skipna=False) / 4
