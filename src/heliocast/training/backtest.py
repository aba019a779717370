"""Fitting an engine on the past and forecasting the test period, fold by fold."""

import logging
from collections.abc import Callable, Sequence
from copy import deepcopy

import numpy as np
import pandas as pd

from heliocast.core.clock import Period
from heliocast.core.errors import HeliocastError
from heliocast.data.site_data import Measurements
from heliocast.evaluate.split import Fold
from heliocast.features.issue_times import future_rows, in_horizon, issue_rows
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.split import Split, Stretch
from heliocast.features.timeline import join_timelines
from heliocast.forecast.engine import Engine, Forecasts
from heliocast.training.trainer import LightningFitter, Trainers

log = logging.getLogger(__name__)

MAX_FORECASTS = 500_000_000  # rows times a share of their quantiles; some 10 GB on disk
CELLS_AT_ONCE = 6_000_000
COLUMNS = 14  # of a forecast table without quantiles

Sink = Callable[[Forecasts], None]


class Backtest:
    def __init__(
        self,
        engine: Engine,
        sites: Sequence[Measurements],
        folds: Sequence[Fold],
        trainers: Trainers,
        max_zenith: float,
    ) -> None:
        self.engine, self.folds, self.trainers = engine, folds, trainers
        self.max_zenith = max_zenith
        start = min(fold.train.start for fold in (*folds[0].earlier, folds[0]))
        period = Period(start, folds[-1].test.end)
        timelines = [engine.timeline(site, period, number) for number, site in enumerate(sites)]
        self.timeline = join_timelines(timelines)
        self._check_windows(folds[0].history.end - min(site.grid.anchor for site in sites))
        if folds[0].test.start < period.end:
            self._check_test(Period(folds[0].test.start, period.end))

    def run(self, validation: Sink, test: Sink) -> None:
        """Hand over the forecasts in pieces. The engine is left as the last fold fitted it."""
        engine, fitter = self.engine, LightningFitter(self.trainers)
        self._cross_validate(fitter, validation)
        for number, fold in enumerate(self.folds, start=1):
            if len(self.folds) > 1:
                log.info("Fit %d of %d, for %s.", number, len(self.folds), fold.test)
            own = fitter.labelled(f"fold {number}") if number > 1 else fitter
            split = self._split(fold, validated=True)
            engine.fit(split, own)
            # Later folds validate within the test period, so the first one alone may rank settings.
            if number == 1 and split.validation:
                self._forecast(engine, split.validation, "validation", validation)
            split = self._split(fold, validated=False)
            engine.fit(split, own.labelled("refit"))
            del split  # with its copies of the data
            store = FeatureStore(self.timeline, engine.task)
            self._forecast(engine, Stretch(store, self._issues(fold.test)), "test", test)

    def _cross_validate(self, fitter: LightningFitter, sink: Sink) -> None:
        """Forecast the validation folds before the last one."""
        for number, fold in enumerate(self.folds[0].earlier, start=1):
            log.info("Validation fold %d, from %s.", number, fold.validation)
            # An unfitted copy, since a fit keeps the settings that the one before it has tuned.
            engine, split = deepcopy(self.engine), self._split(fold, validated=True)
            engine.fit(split, fitter.labelled(f"validation fold {number}"))
            if split.validation:
                self._forecast(engine, split.validation, "validation", sink)

    def _split(self, fold: Fold, validated: bool) -> Split:
        engine, validation = self.engine, fold.validation if validated else None
        train = fold.train if validated else fold.history
        return Split(
            self.timeline,
            engine.task,
            engine.sites,
            engine.history,
            train,
            validation,
            fold.history,
        )

    def _forecast(self, engine: Engine, stretch: Stretch, name: str, sink: Sink) -> None:
        def forecast(rows: np.ndarray) -> None:
            sink(engine.forecast(stretch.store, rows, self.max_zenith))

        self.trainers.evaluate(forecast, stretch.issue_rows, self._piece, name)

    @property
    def _piece(self) -> int:
        """The issue times to forecast at once."""
        task = self.engine.task
        return max(CELLS_AT_ONCE // (task.leads * (COLUMNS + 3 * len(task.quantiles))), 1)

    def _issues(self, period: Period) -> np.ndarray:
        return issue_rows(self.timeline, self.engine.task, self.engine.sites, period)

    def _check_test(self, test: Period) -> None:
        """Refuse, before any training, a task that could only end in nothing."""
        task, timeline, rows = self.engine.task, self.timeline, self._issues(test)
        if not len(rows):
            raise HeliocastError(f"No forecast is issued from {test}. Lengthen the test period.")
        if (size := len(rows) * task.leads * (1 + len(task.quantiles) // 4)) > MAX_FORECASTS:
            raise HeliocastError(
                f"That is {size:,} forecasts, and the limit is {MAX_FORECASTS:,}. Shorten horizon "
                "or split.test_length, choose a coarser data.step, or set issue_at."
            )
        pieces = np.split(rows, range(self._piece, len(rows), self._piece))
        if not any(
            in_horizon(timeline, task, each, future_rows(task, each)).any() for each in pieces
        ):
            raise HeliocastError(
                "No forecast reaches an interval within hours. Lengthen horizon, or move issue_at."
            )
        daylight = timeline.sunlit & timeline.rows_within(test)
        if daylight.any() and np.isnan(timeline.observed[daylight]).all():
            raise HeliocastError(
                f"Every daylight value from {test} is missing, stuck or otherwise flagged, so "
                "nothing can be scored. heliocast inspect shows the flags; move the test period "
                "with split.test_start and split.test_end."
            )
        for number, site in enumerate(self.engine.sites):
            own = daylight & (timeline.site == number)
            if own.any() and np.isnan(timeline.observed[own]).all():
                log.warning("Warning, %s: nothing can be scored in the test period.", site.name)
            elif own.any() and timeline.clear_sky_missing[own].mean() > 0.5:
                log.warning(
                    "Warning, %s: the data.clear_sky column is mostly empty or near zero, so "
                    "Ineichen's clear sky is used. It must be in the same unit as GHI.",
                    site.name,
                )

    def _check_windows(self, history: pd.Timedelta) -> None:
        steps = self.engine.task.steps_in(history)
        for pipeline in self.engine.method.pipelines():
            window = getattr(pipeline.models[0], "window", None)
            if isinstance(window, int) and window >= steps:
                raise HeliocastError(
                    f"Too little data: model.window={window:,}, and only {steps:,} intervals lie "
                    "before the test period. Shorten the window, or give a longer file."
                )
