"""The rows that all contenders are scored on, and where each falls in place and local time."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, to_wall
from heliocast.core.target import GHI
from heliocast.evaluate.formulas import row_terms, scores_from_sums
from heliocast.evaluate.metrics import ALL, plain_lead
from heliocast.report.comparison.contenders import Contender
from heliocast.report.comparison.forecast_files import Columns
from heliocast.report.comparison.matching import SHARED_COLUMNS, Catalogue, Group, locate

HOUR_MINUTES = 60
SCORED_COLUMNS = ("observed", "nwp", "peak")
Totals = Callable[[np.ndarray | None], np.ndarray]


class CommonRows:
    """`site`, `lead` and `day` number each row's place in `sites`, `leads` and `dates`.

    `references` holds the forecast against which skill is measured, once for each of its seeds.
    """

    def __init__(self, group: Group, catalogue: Catalogue, default_timezone: str) -> None:
        self._catalogue = catalogue
        self.shared = group.shared
        self.observed = group.shared["observed"]
        self.unit = group.unit
        self.peak = group.shared.get("peak", np.broadcast_to(GHI.peak, self.observed.shape))
        self.references = [group.shared["reference"]] if "reference" in group.shared else []
        numbers, self.end = catalogue.split(group.shared["key"])
        series_of_row, used = pd.factorize(numbers)
        series = pd.DataFrame(list(catalogue.series), columns=["site", "lead"]).iloc[used]
        site_codes, sites = pd.factorize(series["site"], sort=True)
        lead_codes, leads = pd.factorize(series["lead"], sort=True)
        self.site, self.sites = site_codes[series_of_row], list(sites)
        self.lead, self.leads = lead_codes[series_of_row], [plain_lead(lead) for lead in leads]
        self.timezones = [catalogue.timezones.get(site) or default_timezone for site in sites]
        self.step = group.step or self._apparent_step()
        self.is_daily = self.step >= DAY
        self.middle = np.empty(len(self.end), dtype="datetime64[s]")  # on the local clock
        for site in range(len(sites)):
            rows = self.site == site
            self.middle[rows] = self.wall(self.end[rows] - self.step_seconds // 2, site)
        self.day, dates = pd.factorize(self.middle.astype("datetime64[D]").astype(int), sort=True)
        self.dates = dates.astype("datetime64[D]")

    def __len__(self) -> int:
        return len(self.end)

    @property
    def step_seconds(self) -> int:
        return round(self.step.total_seconds())

    @property
    def lead_labels(self) -> list[int | float | str]:
        return [*self.leads, ALL]

    @cached_property
    def interval(self) -> np.ndarray:
        """A number for each row's site and interval, whatever its lead."""
        return self.end * len(self.sites) + self.site

    @cached_property
    def once_a_day(self) -> bool:
        """Whether each forecast is a whole day's profile, issued at one time of day."""
        issues = pd.unique(self.interval - self.lead_seconds * len(self.sites))
        site_days = pd.unique(self.day * len(self.sites) + self.site)
        return not self.is_daily and len(self.leads) > 1 and len(issues) < 1.5 * len(site_days)

    @property
    def lead_seconds(self) -> np.ndarray:
        return np.rint(60 * np.array(self.leads)).astype(np.int64)[self.lead]

    @property
    def chosen_leads(self) -> list[int]:
        """The first lead, the last, and one between: an hour where that is one."""
        last = len(self.leads) - 1
        between = self.leads.index(HOUR_MINUTES) if HOUR_MINUTES in self.leads[1:-1] else last // 2
        return sorted({0, between, last})

    def days_ahead(self) -> np.ndarray:
        """For each row, the local days from its issue time: 0 for the same day."""
        issued = np.empty(len(self), dtype="datetime64[D]")
        issue_times = self.end - self.lead_seconds
        for site in range(len(self.sites)):
            issued[self.site == site] = self.wall(issue_times[self.site == site], site)
        return (self.dates[self.day] - issued).astype(int)

    def latest(self, among: np.ndarray) -> np.ndarray:
        """Of the rows in a mask, those with the shortest lead for their site and interval."""
        rows = np.flatnonzero(among)
        by_lead = rows[np.argsort(self.lead[rows], kind="stable")]
        _, first = np.unique(self.interval[by_lead], return_index=True)
        mask = np.zeros(len(self), dtype=bool)
        mask[by_lead[first]] = True
        return mask

    def wall(self, seconds: np.ndarray, site: int) -> np.ndarray:
        instants = pd.to_datetime(seconds, unit="s", utc=True)
        return to_wall(instants, self.timezones[site]).to_numpy().astype("datetime64[s]")

    def forecasts(self, contender: Contender) -> Columns:
        """A contender's own columns on these rows."""
        columns = self._catalogue.load(contender).columns
        places = locate(self.shared["key"], columns["key"])
        return {name: columns[name][places] for name in columns if name not in SHARED_COLUMNS}

    def scores(self, forecasts: Columns, groups: np.ndarray, count: int) -> Columns:
        """The scores of `count` numbered groups of rows, and then of all rows."""

        def totals(weights: np.ndarray | None) -> np.ndarray:
            sums = np.bincount(groups, weights, count)
            return np.append(sums, sums.sum())

        return self.scores_of(self.sums(forecasts, totals), self.reference_sums(totals))

    def sums(self, forecasts: Columns, totals: Totals) -> Columns:
        """The count `n` and each of `row_terms`, added up by `totals`."""
        columns = {name: self.shared[name] for name in SCORED_COLUMNS if name in self.shared}
        terms = row_terms(columns | forecasts, self.shared.get("hours"))
        return {"n": totals(None)} | {name: totals(term) for name, term in terms}

    def reference_sums(self, totals: Totals) -> np.ndarray:
        """The reference's squared errors as shares of the peak, with a first axis of seeds."""
        forecasts = self.references or [np.full(len(self), np.nan)]
        return np.array([totals(((each - self.observed) / self.peak) ** 2) for each in forecasts])

    @staticmethod
    def scores_of(sums: Columns, reference_sums: np.ndarray) -> Columns:
        """Skill is against the reference's mean RMSE over its seeds, so its own skill is zero."""
        reference = np.sqrt(reference_sums).mean(axis=0) ** 2
        return scores_from_sums(sums | {"reference_share": reference})

    def daily_totals(self, weights: np.ndarray | None) -> np.ndarray:
        """A row a day; a column a lead, and then one for all leads."""
        days, leads = len(self.dates), len(self.leads)
        sums = np.bincount(self._day_and_lead, weights, days * leads).reshape(days, leads)
        return np.column_stack([sums, sums.sum(axis=1)])

    @cached_property
    def _day_and_lead(self) -> np.ndarray:
        return self.day * len(self.leads) + self.lead

    def _apparent_step(self) -> pd.Timedelta:
        spacings = np.diff(np.unique(self.end[self.site == 0]))
        step = pd.Timedelta(seconds=int(spacings.min()) if len(spacings) else 60)
        return step.round("D") if step > 0.9 * DAY else step
