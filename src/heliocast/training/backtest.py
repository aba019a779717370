"""Fitting an engine on the past and forecasting the test period, fold by fold."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.measurements import Measurements
from heliocast.evaluate.split import Fold, Period
from heliocast.features.issues import issue_rows
from heliocast.features.timeline import Timeline, build_timeline, join_timelines
from heliocast.forecast.engine import Engine
from heliocast.forecast.pipeline import Pipeline
from heliocast.models.network import Network
from heliocast.training.trainers import Trainers

log = logging.getLogger(__name__)

MOST_FORECASTS = 60_000_000  # rows times outputs; about 8 GB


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
        span = Period(folds[0].train.start, folds[-1].test.end)
        self.timeline = join_timelines(
            [
                build_timeline(site, span, engine.history, engine.task.leads, number)
                for number, site in enumerate(sites)
            ]
        )
        self.data_start = min(site.grid.anchor for site in sites)
        self._known: dict[Period, Timeline] = {}
        self._epochs: dict[Network, int] = {}
        self._check(Period(folds[0].test.start, span.end))

    def run(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The validation and test tables. The engine is left as the last fold fitted it."""
        validation, test = [], []
        for number, fold in enumerate(self.folds, start=1):
            if len(self.folds) > 1:
                log.info("Fit %d of %d, for %s.", number, len(self.folds), fold.test)
            validation.append(self._fit(fold, f"loss fold {number}" if number > 1 else "loss"))
            rows = self._issues(self.timeline, fold.test)
            outputs = self.trainers.evaluate(self.engine, self.timeline, rows, "test")
            test.append(self.engine.table(self.timeline, rows, outputs, self.max_zenith))
        # Later folds validate within the test period, so the first one alone may rank settings.
        return validation[0], pd.concat(test, ignore_index=True)

    def _fit(self, fold: Fold, tag: str) -> pd.DataFrame:
        engine = self.engine
        reach = fold.validation.start - engine.history * engine.task.step
        start = min(fold.train.start, max(reach, self.data_start))
        held_out = self._known_in(Period(start, fold.validation.end))
        rows = self._issues(held_out, fold.validation)
        members = list(engine.method.pipelines())
        tags = dict.fromkeys(engine.pipelines(), tag)
        if len(members) > 1:
            tags |= {member: f"{tag} member {n}" for n, member in enumerate(members, start=1)}
        for pipeline in engine.pipelines():
            self._teach(pipeline, fold.train, tags[pipeline], (held_out, rows))
        outputs = self.trainers.evaluate(engine, held_out, rows, "validation")
        engine.calibrate(held_out, rows, outputs)
        table = engine.table(held_out, rows, outputs, self.max_zenith)
        for pipeline in engine.pipelines():
            if pipeline.layout.refit:
                self._teach(pipeline, fold.history, f"{tags[pipeline]} refit")
            if not pipeline.state["fitted"].any():
                log.warning("There is too little daylight to learn from: climatology stands in.")
        self._known.clear()
        return table

    def _teach(
        self,
        pipeline: Pipeline,
        period: Period,
        tag: str,
        validation: tuple[Timeline, np.ndarray] | None = None,
    ) -> None:
        """Fit on the period. With no validation, networks run for the epochs that it chose."""
        timeline = self._known_in(period)
        pipeline.prepare(timeline)
        examples = pipeline.examples(timeline, self._issues(timeline, period))
        for number, (model, batch) in enumerate(zip(pipeline.models, examples, strict=True)):
            if pipeline.fit(number, batch) and isinstance(model, Network) and model.by_gradient:
                name = f"{tag} lead {number + 1}" if len(examples) > 1 else tag
                held_out = pipeline.examples(*validation)[number] if validation else None
                epochs = None if validation else self._epochs.get(model)
                self._epochs[model] = self.trainers.descend(model, batch, held_out, name, epochs)
        pipeline.release()

    def _known_in(self, period: Period) -> Timeline:
        if period not in self._known:
            engine = self.engine
            self._known[period] = self.timeline.known_between(
                *period, engine.history, engine.task.leads
            )
        return self._known[period]

    def _issues(self, timeline: Timeline, period: Period) -> np.ndarray:
        return issue_rows(timeline, self.engine.task, self.engine.sites, *period)

    def _check(self, test: Period) -> None:
        """Refuse, before any training, a task that could only end in nothing."""
        task, timeline = self.engine.task, self.timeline
        rows = self._issues(timeline, test)
        if not len(rows):
            raise HeliocastError(f"No forecast is issued from {test}. Lengthen the test period.")
        if (size := len(rows) * task.leads * (1 + len(task.quantiles) // 4)) > MOST_FORECASTS:
            raise HeliocastError(
                f"That is {size:,} forecasts, and the limit is {MOST_FORECASTS:,}. Shorten horizon "
                "or split.test_length, choose a coarser data.step, or set issue_at."
            )
        future = self.engine.future_rows(rows)
        if not task.within_hours(timeline.clock)[future].any():
            raise HeliocastError(
                "No forecast reaches an interval within hours. Lengthen horizon, or move issue_at."
            )
        daylight = timeline.sunlit & timeline.rows_between(*test)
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
            elif own.any() and timeline.stand_in[own].mean() > 0.5:
                log.warning(
                    "Warning, %s: the data.clear_sky column is mostly empty or near zero, so "
                    "Ineichen stands in. It must be in the same unit as GHI.",
                    site.name,
                )
        steps = task.steps_in(self.folds[0].history.end - self.data_start)
        for pipeline in self.engine.method.pipelines():
            window = getattr(pipeline.models[0], "window", None)
            if isinstance(window, int) and window >= steps:
                raise HeliocastError(
                    f"Too little data: model.window={window:,}, and only {steps:,} intervals lie "
                    "before the test period. Shorten the window, or give a longer file."
                )
