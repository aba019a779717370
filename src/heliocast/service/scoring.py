"""Archived forecasts against what was measured later, by the rules of the backtest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from heliocast.data.reader import Reader
from heliocast.data.site_data import FLAG_MEMORY, SiteData, Station, Window
from heliocast.evaluate.formulas import row_terms, scores_from_sums
from heliocast.evaluate.metrics import MAX_ZENITH, scored_rows
from heliocast.evaluate.significance import DayBootstrap
from heliocast.forecast.engine import Provenance
from heliocast.forecast.result import Setup

MIN_DAYS = 10


def read_measured(
    station: Station,
    keys: Mapping[str, Any],
    until: pd.Timestamp | None = None,
    length: pd.Timedelta | None = None,
) -> SiteData:
    """The site's measurements: all, or at least `length` of them up to `until`."""
    keep = None if length is None else length + FLAG_MEMORY
    return Reader.for_station(station, keys).read(Window(True, until, keep), weather=False)


def with_observed(
    forecasts: pd.DataFrame, measured: SiteData, setup: Setup, max_zenith: float = MAX_ZENITH
) -> pd.DataFrame:
    """One site's forecasts with `observed` and `scored` filled in, as a backtest has them."""
    observed = measured.table.set_index("end")["observed"].reindex(forecasts["end"]).to_numpy()
    counts = setup.task.daily | (forecasts["zenith"].to_numpy() < max_zenith)
    return forecasts.assign(observed=observed, scored=np.isfinite(observed) & counts)


@dataclass(frozen=True)
class SkillCheck:
    """Live skill beside the backtest's, as fractions.

    Attributes:
        days: The days that were scored.
        backtest: The models' skill on their validation periods, if they recorded one.
        margin: How far below it live skill can be by chance, at 95 %. Few days give none.
    """

    live: float
    days: int
    backtest: float | None = None
    margin: float | None = None

    @property
    def drop(self) -> float:
        return 0.0 if self.backtest is None else self.backtest - self.live

    @property
    def fallen(self) -> bool | None:
        if self.backtest is None or self.margin is None:
            return None
        return self.drop > self.margin

    def __str__(self) -> str:
        live = f"Live skill is {self.live:.1%} over {self.days} day{'s' * (self.days != 1)}"
        if self.backtest is None:
            return f"{live}. The model has no backtest score to compare it with."
        both = f"{live}, against {self.backtest:.1%} on the backtest's validation period"
        if self.margin is None:
            return f"{both}. It takes {MIN_DAYS} days to tell a fall from chance."
        chance = f"chance explains up to {100 * self.margin:.1f} points"
        if self.fallen:
            return (
                f"{both}. It has fallen below the backtest's: {chance}. A change of season can do "
                "that; otherwise check the sensor and the weather forecasts, and retrain."
            )
        if self.live < self.backtest:
            return f"{both}. That is no clear fall: {chance}."
        return f"{both}. It has not fallen."


def check_skill(
    forecasts: pd.DataFrame, models: Sequence[Provenance], timezone: str
) -> SkillCheck | None:
    """From scored forecasts with their `model_id`. None if nothing can be scored."""
    rows = forecasts[scored_rows(forecasts)]
    if rows.empty:
        return None
    daily = _daily_sums(rows, timezone)
    live, days = float(_skill(daily.sum().to_frame().T)[0]), len(daily)
    if not np.isfinite(live):
        return None
    counts = rows["model_id"].value_counts()
    known = {
        model.id: (model.validation["skill"], model.validation["n"], counts[model.id])
        for model in models
        if counts.get(model.id) and model.validation.get("skill") is not None
    }
    if not known:
        return SkillCheck(live, days)
    skills, sizes, weights = np.array([*known.values()], dtype=float).T
    backtest, size = (float(np.average(each, weights=weights)) for each in (skills, sizes))
    if days < MIN_DAYS:
        return SkillCheck(live, days, backtest)
    bootstrap = DayBootstrap(days)
    resampled = _skill(pd.DataFrame(bootstrap.totals(daily.to_numpy()), columns=daily.columns))
    high = bootstrap.interval(resampled[:, None])[1, 0]
    # The backtest's skill is a sample's too. Row for row, it is taken to vary as the live one does.
    margin = max(high - live, 0) * np.sqrt(1 + len(rows) / size)
    return SkillCheck(live, days, backtest, float(margin))


def _daily_sums(rows: pd.DataFrame, timezone: str) -> pd.DataFrame:
    """A row for each local day in order, with the sums from which scores follow."""
    starts = pd.DatetimeIndex(rows["start"]).tz_convert(timezone).tz_localize(None)
    day, _ = pd.factorize(starts.normalize(), sort=True)
    names = rows.columns.intersection(["forecast", "observed", "reference", "peak"])
    terms = row_terms({name: rows[name].to_numpy(float) for name in names}, None)
    sums = {name: np.bincount(day, term) for name, term in terms}
    return pd.DataFrame({"n": np.bincount(day), **sums}, dtype=float)


def _skill(sums: pd.DataFrame) -> np.ndarray:
    return scores_from_sums({name: sums[name].to_numpy() for name in sums.columns})["skill"]
