"""Changes put into the GEFCom2014 plants at random times, and how soon `pretrained` follows."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.pretrained import load
from benchmarks.surfrad import figure, slashed

from heliocast.core.clock import DAY, HOUR, Period
from heliocast.core.target import peak_of
from heliocast.data.plant.history import usual_plant
from heliocast.data.site_data import SiteData
from heliocast.features.issue_times import issue_rows
from heliocast.features.preprocessor import FeatureStore
from heliocast.forecast.engine import Engine
from heliocast.forecast.pretrained import shipped_engine

TEST = Period(pd.Timestamp("2013-07-01T00:00Z"), pd.Timestamp("2014-06-30T00:00Z"))
SEED = 0
TRIALS = 21  # of each change, at each of the three plants
DAYS_AFTER = (3, 7, 14, 45)
TOLERANCE = 0.2
DOWN_DAYS = 2
# The files' runs reach 24 h from 10:00 local time, so that is the day that is forecast.
KEYS = {"issue_at": "10:00", "horizon": "24h", "quantiles": [0.1, 0.9]}
CHANGES = {
    "doubled": (2.0, "at least 70 after 3 days"),
    "halved": (0.5, "at least 70 after 7 days"),
    "grown by 60 %": (1.6, None),
    "down to a third": (1 / 3, None),
}


def run(shared: Path, period: Period = TEST, trials: int = TRIALS) -> list[dict]:
    plants = [Plant(site, period) for site in load(shared, "gefcom")]
    random = np.random.default_rng(SEED)
    figures = []
    for name, (factor, target) in CHANGES.items():
        shares = [
            plant.shares(factor, DAYS_AFTER, random) for plant in plants for _ in range(trials)
        ]
        is_right = np.abs(np.array(shares) / factor - 1) <= TOLERANCE
        label = f"{name}: % within 20 % after {slashed(DAYS_AFTER, 0)} days"
        figures.append(figure(label, slashed(100 * is_right.mean(axis=0), 0), target))

    down = 100 * np.ravel(
        [plant.shares(0.0, [DOWN_DAYS], random) for plant in plants for _ in range(trials)]
    )
    label = f"down for {DOWN_DAYS} days: the forecast in % of the usual, mean / highest"
    figures.append(figure(label, slashed([down.mean(), down.max()], 0), "under 40"))

    with_state = np.mean([plant.rmse(with_state=True) for plant in plants])
    without_state = np.mean([plant.rmse(with_state=False) for plant in plants])
    loss = 100 * (with_state / without_state - 1)
    return [
        *figures,
        figure("untouched: RMSE with / without the state", slashed([with_state, without_state], 4)),
        figure("untouched: % of RMSE lost", f"{loss:.2f}", "under 1"),
    ]


class Plant:
    """One plant, with the daily forecasts of its untouched meter."""

    def __init__(self, site: SiteData, period: Period) -> None:
        before = site.table.loc[site.table["end"] <= period.start, "value"]
        self.site = replace(site, target=replace(site.target, peak=peak_of(before.to_numpy())))
        self.period = period
        self.engine = shipped_engine(self.site, KEYS)
        self.untouched = forecasts(self.engine, self.site, period)
        self.energy = self.untouched.groupby("issue_time")["forecast"].sum()

    def shares(self, factor: float, days: tuple | list, random: np.random.Generator) -> np.ndarray:
        """The forecast energy so many days after a change, over that of the untouched plant.

        The change comes at a random hour, and the forecast is the last one issued by then.
        """
        span = (self.period.end - self.period.start - (max(days) + 1) * DAY) // HOUR
        onset = self.period.start + random.integers(span) * HOUR
        table = self.site.table.copy()
        table.loc[table["start"] >= onset, ["value", "observed", "metered"]] *= factor
        times = pd.DatetimeIndex([(onset + each * DAY).floor("D") for each in days])
        period = Period(times[0], times[-1] + HOUR)
        changed = forecasts(self.engine, replace(self.site, table=table), period)
        energy = changed.groupby("issue_time")["forecast"].sum()
        return (energy[times] / self.energy[times]).to_numpy()

    def rmse(self, with_state: bool) -> float:
        table = self.untouched
        if not with_state:
            table = forecasts(self.engine, self.site, self.period, with_state=False)
        errors = (table["forecast"] - table["observed"])[table["scored"]]
        return float(np.sqrt(np.mean(errors**2)))


def forecasts(
    engine: Engine, site: SiteData, period: Period, with_state: bool = True
) -> pd.DataFrame:
    timeline = engine.timeline(site, period, 0)
    if not with_state:
        timeline = replace(timeline, measured=timeline.metered, plant=usual_plant(len(timeline)))
    rows = issue_rows(timeline, engine.task, engine.sites, period)
    return engine.forecast(FeatureStore(timeline, engine.task), rows).table
