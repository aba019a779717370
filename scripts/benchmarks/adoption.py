"""Two years of the service on a GEFCom2014 plant, from no history, against `pretrained`."""

import logging
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from benchmarks.surfrad import figure, slashed

from heliocast.core.clock import Period
from heliocast.data.reader import Reader
from heliocast.features.issue_times import issue_rows
from heliocast.features.preprocessor import FeatureStore
from heliocast.forecast.forecaster import Forecaster
from heliocast.forecast.pretrained import shipped_engine
from heliocast.service.archive import Archive
from heliocast.service.candidate import retrain
from heliocast.service.retraining import Retrainer
from heliocast.service.schedule import Service

PLANT = "zone1"
START = pd.Timestamp("2012-04-01", tz="UTC")  # that of the meter's file, and of the weather runs
DAYS = 730
TASK = {"horizon": "24h", "issue_at": "10:00", "quantiles": [0.1, 0.9]}
RETRAIN_EVERY = pd.Timedelta("30D")


class Unreviewed(Service):
    """Its daily look at its own scores changes no forecast, and would double the time."""

    def _review_one_site(self) -> None:
        pass


def owners_keys(shared: Path, plant: str, folder: Path) -> dict:
    """The plant's row of the site table, without the planes, which an owner need not know."""
    data = shared.resolve() / "data/gefcom"
    table = pd.read_csv(data / "sites.csv").query("name == @plant")
    table = table.drop(columns=table.filter(like="pv.").columns)
    for column in ("path", "nwp"):
        table[column] = [data / name for name in table[column]]
    table.to_csv(folder / "sites.csv", index=False)
    return {"sites": folder / "sites.csv"}


def simulate(keys: dict, folder: Path, times: pd.DatetimeIndex) -> Service:
    """Tick at each of the times. The service reads nothing that is later than its clock."""
    now = times[0]
    forecaster = Forecaster(None, TASK)
    archive = Archive(folder / "live.db", create=True)
    retrainer = Retrainer(forecaster, None, archive, RETRAIN_EVERY, keys, launch=retrain)
    service = Unreviewed(forecaster, keys, archive, lambda: now, retrainer=retrainer)
    for now in times:  # noqa: B007
        service.tick()
    return service


def compared(service: Service, plant: str) -> pd.DataFrame:
    """The archived forecasts of scored hours, with a backtest of `pretrained` beside them."""
    served = service.archive.forecasts(plant).drop(columns="observed")
    site = Reader.for_keys(service.keys).read()
    engine = shipped_engine(site, TASK)
    period = Period(served["issue_time"].min(), served["end"].max())
    timeline = engine.timeline(site, period, 0)
    rows = issue_rows(timeline, engine.task, engine.sites, period)
    shipped = engine.forecast(FeatureStore(timeline, engine.task), rows).table
    shipped = shipped.loc[shipped["scored"], ["issue_time", "end", "observed", "forecast"]]
    return served.merge(shipped.rename(columns={"forecast": "pretrained"}))


def change(rows: pd.DataFrame) -> float:
    """The service's RMSE over `pretrained`'s, less one, in percent."""
    return 100 * (rmse(rows, "forecast") / rmse(rows, "pretrained") - 1)


def rmse(rows: pd.DataFrame, column: str) -> float:
    return float(np.sqrt(((rows[column] - rows["observed"]) ** 2).mean()))


def run(shared: Path, plant: str = PLANT) -> list[dict]:
    logging.disable(logging.ERROR)  # the first days' warnings are meant
    try:
        with TemporaryDirectory() as name:
            folder = Path(name)
            times = pd.date_range(START, periods=DAYS)
            service = simulate(owners_keys(shared, plant, folder), folder, times)
            rows = compared(service, plant)
            issues = service.archive.forecasts(plant)["issue_time"].nunique()
    finally:
        logging.disable(logging.NOTSET)
    assert service.retrainer
    outcomes = pd.Series([each.outcome for each in service.retrainer.history]).value_counts()
    second_year = rows[rows["issue_time"] >= START + pd.DateOffset(years=1)]
    quarters = rows.groupby(rows["issue_time"].dt.tz_convert(None).dt.to_period("Q"))
    by_quarter = [change(each) for _, each in quarters]
    both = [rmse(second_year, column) for column in ("forecast", "pretrained")]
    held = second_year["observed"].between(second_year["q10"], second_year["q90"]).mean()
    return [
        figure("Days with a forecast", issues, str(DAYS)),
        figure("Attempts", ", ".join(f"{count} {word}" for word, count in outcomes.items())),
        figure("Second year: RMSE of the service / of pretrained", slashed(both, 4)),
        figure("Second year: change in RMSE (%)", change(second_year), "at most -2"),
        figure("By quarter: change in RMSE (%)", slashed(by_quarter, 1), "each at most 1"),
        figure("Second year: 10-90 % coverage (%)", 100 * float(held)),
        figure(
            "Before the first site model: change in RMSE (%)",
            change(rows[rows["run"] == "pretrained"]),
            "about 0",
        ),
    ]
