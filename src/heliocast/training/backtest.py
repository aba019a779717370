"""The backtest: fit an engine on the past and forecast what follows, fold by fold."""

import gc
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, Period, format_duration, parse_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Positive, check
from heliocast.core.sun import Site
from heliocast.core.workers import Workers
from heliocast.data.site_data import SiteData, Station
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.split import Fold, plan_folds
from heliocast.features.issue_times import future_rows, in_horizon, issue_rows, one_in
from heliocast.features.nearby import Neighbour, neighbours_of, with_neighbours
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.split import Split
from heliocast.features.task import Task, parse_task
from heliocast.features.timeline import LARGE_ROWS, Timeline, join_timelines
from heliocast.forecast.engine import Engine, Forecasts
from heliocast.forecast.pipeline import ModelFit, RunFits
from heliocast.forecast.portfolio import PlantSums
from heliocast.forecast.storage import load_engine
from heliocast.training import transfer
from heliocast.training.held_out import (
    Tested,
    held_out_timeline,
    hold_out,
    set_late_plants_aside,
    with_peak_as_of,
)
from heliocast.training.hydra.job import Job
from heliocast.training.importance import permutation_importance
from heliocast.training.portfolio import assign_groups, calibrate_totals, require_room

log = logging.getLogger(__name__)

MAIN_LABEL = "loss"  # names the first fit's loss curves; the other fits add words to it
MAX_SEED = 2**32 - 1
MAX_FORECASTS = 500_000_000  # some 10 GB on disk
QUANTILES_PER_FORECAST = 4  # this many quantiles take as much room as a row without any
CELLS_AT_ONCE = 3_000_000  # numbers in memory while a piece of the table is made
CELLS_PER_ROW = 14
CELLS_PER_QUANTILE = 3
ROWS_WORTH_FREEING = 200_000  # with a longer timeline, garbage is collected between fits
MAX_SHARE_WITHOUT_CLEAR_SKY = 0.5  # more daylight without a data.clear_sky value gets a warning
MIN_SHUFFLED = 14 * DAY  # the shortest validation period on which `importance` tells much


class IssueTimes(NamedTuple):
    """Some issue times that are forecast in one go, as rows of the store's timeline.

    Attributes:
        new_site: The timeline's one site, if that is held out.
    """

    store: FeatureStore
    rows: np.ndarray
    new_site: Station | None = None

    def forecast(self, engine: Engine, max_zenith: float) -> Forecasts:
        forecasts = engine.serving(self.new_site).forecast(self.store, self.rows, max_zenith)
        if self.new_site:  # the learned sites are no part of its tables
            for table in forecasts:
                table["site"] = table["site"].cat.set_categories([self.new_site.site.name])
        return forecasts


class Backtest:
    """A job's engine, its sites' timeline and its folds. The constructor checks the settings.

    Attributes:
        engine: Unfitted at first. `run` leaves it as the last fold has fitted it.
        folds: One, or with `split.refit_every` one for each stretch of the test period.
        late_plants: A portfolio's plants whose data begin too late to be learned from.
        timeline: What the fits learn from. In most runs it holds the test period too.
        portfolio: With `portfolio=`, the groups' totals, under `validation` and `test`.
        importance: With the key `importance`, what `run` has measured on the validation period.
    """

    def __init__(self, job: Job, sites: Sequence[SiteData]) -> None:
        config = job.config
        _check_keys(job)
        _check_pooling(sites)
        saved = load_engine(config["init_from"]) if config.get("init_from") else None
        if saved:
            sites = transfer.as_read_by(saved, sites)
        task = parse_task(config, sites)
        self.stride = _stride(config["split"].get("learn_every"), task)
        self.issue_every = _issue_every(config["issue_every"], task)
        self.calibrate = config["calibrate"]
        self.measures_importance = config["importance"]
        self.importance: pd.DataFrame | None = None
        self.max_zenith = config["score"]["max_zenith"]
        self.scores_flagged = config["score"]["flagged"]
        if self.scores_flagged and not sites[0].target.is_power:
            raise HeliocastError(
                "score.flagged scores a plant's outages, and this run forecasts irradiance, whose "
                "flagged values are wrong. Leave it out, or name a meter's column with data.power."
            )
        sites, held_out = hold_out(config, sites)
        self.held_out = [data.site for data in held_out]
        sites, late_plants = set_late_plants_aside(config, sites)
        self.late_plants = [data.site for data in late_plants]
        self.folds = plan_folds(config["split"], sites, task.delay * task.step, held_out)
        first = self.folds[0]
        self.test_period = Period(first.test.start, self.folds[-1].test.end)
        self.engine = Engine(
            run=job.name,
            model=job.model,
            settings=config["model"],
            task=task,
            seed=config["seed"],
            stations=[with_peak_as_of(site, first.history.end).station for site in sites],
        )

        assign_groups(self.engine, config, [*sites, *late_plants])
        self.portfolio: dict[str, list[Forecasts]] = {}
        if saved:
            transfer.start_from(saved, self.engine, sites, self.calibrate)
            if self.has_test_period:
                transfer.require_unseen(saved, self.test_sites, self.test_period)
            transfer.warn_if_validation_was_seen(self.engine, first.validation)

        start = min(fold.train.start for fold in (*first.earlier, first))
        end = self.folds[-1].history.end
        self._sites = sites
        self._unlearned = [*held_out, *late_plants]
        self._jobs = config["jobs"]
        # A large fleet's test period gets its timeline after the fits, to leave them the memory.
        is_large = len(sites) * task.steps_in(end - start) > LARGE_ROWS
        self._defers_test = is_large and len(self.folds) == 1 and not held_out
        if not (held_out or self._defers_test):
            end = self.test_period.end
        self.timeline = pooled_timeline(self.engine, sites, Period(start, end), self._jobs)
        _check_nearby(self.engine)
        self._check_windows(first.history.end - min(site.grid.anchor for site in sites))
        if self._defers_test:
            issues = (self.test_period.end - self.test_period.start) // _between_issues(task)
            self._check_forecast_count(len(sites) * issues // self.issue_every)
        else:
            self._check_test_period()

    @cached_property
    def tested(self) -> list[Tested]:
        """The timeline of the engine's sites, unless some are held out, and one for each other."""
        period = self.test_period
        others = [
            held_out_timeline(self.engine, data, period, self._sites) for data in self._unlearned
        ]
        if self.held_out:
            return others
        timeline = self.timeline
        if self._defers_test and self.has_test_period:
            timeline = pooled_timeline(self.engine, self._sites, period, self._jobs)
        return [Tested(timeline, period), *others]

    @property
    def has_test_period(self) -> bool:
        return self.test_period.start < self.test_period.end

    @property
    def test_sites(self) -> list[Site]:
        return self.held_out or [*self.engine.sites, *self.late_plants]

    def run(
        self,
        run_fits: RunFits,
        on_validation: Callable[[Forecasts], None],
        on_test: Callable[[Forecasts], None],
    ) -> None:
        """Make every fit, and hand over the validation and test forecasts in pieces."""
        for number, fold in enumerate(self.folds[0].earlier, start=1):
            log.info("Validation fold %d, from %s.", number, fold.validation)
            # An unfitted copy, since a fit keeps the settings that the one before it has tuned.
            engine = deepcopy(self.engine)
            split = self.validated_split(fold)
            self._fit(engine, split, run_fits, f"{MAIN_LABEL} validation fold {number}")
            self._forecast(engine, self._validation(split), on_validation, "validation")

        for number, fold in enumerate(self.folds, start=1):
            if len(self.folds) > 1:
                log.info("Fit %d of %d, for %s.", number, len(self.folds), fold.test)
            label = MAIN_LABEL if number == 1 else f"{MAIN_LABEL} fold {number}"
            split = self.validated_split(fold)
            self._fit(self.engine, split, run_fits, label)
            split = replace(split)  # without the features that the fit has cached in it
            self._free_copies()
            # Later folds validate within the test period, so the first one alone may rank settings.
            if number == 1:
                self._forecast(self.engine, self._validation(split), on_validation, "validation")
                if self.measures_importance:
                    self._measure_importance(split)

            split = replace(split, train_period=fold.history, validation_period=None)
            self._fit(self.engine, split, run_fits, f"{label} refit")
            del split
            self._free_copies()
            if self._defers_test:
                self._check_test_period()
            self._forecast(self.engine, self.test_times(fold.test), on_test, "test")

    def validated_split(self, fold: Fold) -> Split:
        """The fold's training and validation periods."""
        return Split(
            timeline=self.timeline,
            task=self.engine.task,
            sites=self.engine.sites,
            history=self.engine.history,
            train_period=fold.train,
            validation_period=fold.validation,
            refit_period=fold.history,
            stride=self.stride,
            issue_every=self.issue_every,
            calibrate=self.calibrate,
        )

    def test_times(self, period: Period) -> Iterator[IssueTimes]:
        """The issue times within this part of the test period, for each timeline that is tested."""
        for timeline, own, new_site in self.tested:
            shared = Period(max(period.start, own.start), min(period.end, own.end))
            rows = self._issue_rows(timeline, shared, new_site)
            yield IssueTimes(FeatureStore(timeline, self.engine.task), rows, new_site)

    def pieces(self, issue_times: Iterable[IssueTimes]) -> Iterator[IssueTimes]:
        """The issue times, in pieces whose forecast tables are small."""
        for store, all_rows, new_site in issue_times:
            blocks = list(store.timeline.blocks())
            if self.engine.task.nwp:  # the features of the runs are made for all sites at once
                blocks = [(slice(0, len(store.timeline)), store.timeline)]
            for block_rows, block in blocks:
                in_block = (all_rows >= block_rows.start) & (all_rows < block_rows.stop)
                scored = FeatureStore(self._as_scored(block), self.engine.task)
                for rows in self._in_pieces(all_rows[in_block] - block_rows.start):
                    yield IssueTimes(scored, rows, new_site)

    def _validation(self, split: Split) -> list[IssueTimes]:
        """The validation period's issue times to score: by `issue_every`, if that is set."""
        assert split.validation and split.validation_period
        store, rows = split.validation
        if self.issue_every > 1:
            rows = self._issue_rows(store.timeline, split.validation_period)
        return [IssueTimes(store, rows)]

    def _measure_importance(self, split: Split) -> None:
        log.info("Shuffling each group of inputs, on the validation period.")
        assert split.validation_period
        if split.validation_period.end - split.validation_period.start < MIN_SHUFFLED:
            log.warning(
                "Warning: on so short a validation period, the inputs' importance is mostly "
                "chance. Set split.validation_length=%s or more.",
                format_duration(MIN_SHUFFLED),
            )
        pieces = ((piece.store, piece.rows) for piece in self.pieces(self._validation(split)))
        self.importance = permutation_importance(self.engine, pieces, self.max_zenith)

    def _as_scored(self, timeline: Timeline) -> Timeline:
        """With `score.flagged`, a meter's flagged rows count as observed. No fit sees this."""
        if not self.scores_flagged:
            return timeline
        observed = np.where(timeline.flagged, timeline.metered, timeline.observed)
        return replace(timeline, observed=observed)

    def _fit(self, engine: Engine, split: Split, run_fits: RunFits, label: str) -> None:
        """Fit the engine. Its networks' curves are measured against its reference."""

        def run_with_reference(fits: Sequence[ModelFit]) -> None:
            run_fits([replace(fit, reference=engine.reference) for fit in fits])

        engine.fit(split, run_with_reference, label)
        calibrate_totals(engine, split, self._in_pieces)

    def _free_copies(self) -> None:
        """Free a past fit's copies of a fleet's data, which a Trainer's reference cycles hold."""
        if len(self.timeline) > ROWS_WORTH_FREEING:
            gc.collect()

    def _forecast(
        self,
        engine: Engine,
        issue_times: Iterable[IssueTimes],
        receive: Callable[[Forecasts], None],
        split_name: str,
    ) -> None:
        sums = PlantSums(engine.portfolio.groups)
        for piece in self.pieces(issue_times):
            forecasts = piece.forecast(engine, self.max_zenith)
            if engine.portfolio.key:
                sums.add(*forecasts)
            receive(forecasts)
        if engine.portfolio.key:
            totals = Forecasts(*engine.portfolio.forecast(sums, self.max_zenith))
            self.portfolio.setdefault(split_name, []).append(totals)

    def _in_pieces(self, rows: np.ndarray) -> list[np.ndarray]:
        """The issue rows in pieces. There is always one, so that an empty table has its columns."""
        task = self.engine.task
        cells_each = task.leads * (CELLS_PER_ROW + CELLS_PER_QUANTILE * len(task.quantiles))
        at_once = max(CELLS_AT_ONCE // cells_each, 1)
        return np.array_split(rows, max(ceil(len(rows) / at_once), 1))

    def _issue_rows(
        self, timeline: Timeline, period: Period, new_site: Station | None = None
    ) -> np.ndarray:
        task = self.engine.task
        rows = issue_rows(timeline, task, self.engine.serving(new_site).sites, period)
        return one_in(self.issue_every, timeline, task, rows)

    def _check_test_period(self) -> None:
        if self.has_test_period:
            self._check_test_size()
            self._check_test_measurements()

    def _check_test_size(self) -> None:
        """Refuse a test period with no forecasts or with too many."""
        task = self.engine.task
        tested = list(self.test_times(self.test_period))
        count = sum(len(each.rows) for each in tested)
        if not count:
            other_fix = ", or shorten issue_every" if self.issue_every > 1 else ""
            raise HeliocastError(
                f"No forecast is issued from {self.test_period}. "
                f"Lengthen the test period{other_fix}."
            )
        self._check_forecast_count(count)
        if not any(
            in_horizon(store.timeline, task, rows, future_rows(task, rows)).any()
            for store, rows, _ in self.pieces(tested)
        ):
            raise HeliocastError(
                "No forecast reaches an interval within hours. Lengthen horizon, or move issue_at."
            )

    def _check_forecast_count(self, count: int) -> None:
        """Refuse so many issue times, over all sites, if their forecasts would be too many."""
        task = self.engine.task
        require_room(self.engine, count // len(self.engine.sites))
        size = count * task.leads * (1 + len(task.quantiles) // QUANTILES_PER_FORECAST)
        if size > MAX_FORECASTS:
            raise HeliocastError(
                f"That is {size:,} forecasts, and the limit is {MAX_FORECASTS:,}. Shorten horizon "
                "or split.test_length, choose a coarser data.step, or set issue_every."
            )

    def _check_test_measurements(self) -> None:
        """Refuse a test period in which nothing can be scored, and warn of such a site."""
        observed = {}  # by site, in the test period's daylight
        lacks_clear_sky = {}
        for timeline, period, new_site in self.tested:
            daylight = timeline.sunlit & timeline.rows_within(period)
            values = self._as_scored(timeline).observed
            sites = self.engine.serving(new_site).sites
            for number in np.unique(timeline.site[daylight]):
                rows = daylight & (timeline.site == number)
                observed[sites[number].name] = np.isfinite(values[rows]).any()
                lacks_clear_sky[sites[number].name] = timeline.clear_sky_missing[rows].mean()
            if new_site and period.start == period.end:
                observed[new_site.site.name] = False
        if observed and not any(observed.values()):
            raise HeliocastError(
                f"Every daylight value from {self.test_period} is missing, stuck or otherwise "
                "flagged, so nothing can be scored. heliocast inspect shows the flags; move the "
                "test period with split.test_start and split.test_end."
            )
        for name, is_observed in observed.items():
            if not is_observed:
                log.warning("Warning, %s: nothing can be scored in the test period.", name)
            elif lacks_clear_sky[name] > MAX_SHARE_WITHOUT_CLEAR_SKY:
                log.warning(
                    "Warning, %s: the data.clear_sky column is mostly empty or near zero, so "
                    "Ineichen's clear sky is used. It must be in the same unit as GHI.",
                    name,
                )

    def _check_windows(self, history: pd.Timedelta) -> None:
        intervals = self.engine.task.steps_in(history)
        for pipeline in self.engine.method.pipelines():
            window = getattr(pipeline.models[0], "window", None)
            if isinstance(window, int) and window >= intervals:
                raise HeliocastError(
                    f"Too little data: model.window={window:,}, and only {intervals:,} intervals "
                    "lie before the test period. Shorten the window, or give a longer file."
                )


def pooled_timeline(
    engine: Engine, sites: Sequence[SiteData], period: Period, jobs: int | None
) -> Timeline:
    """One timeline of the engine's sites, each with the others as its neighbours."""
    tasks = [engine.timeline_task(data, period, number) for number, data in enumerate(sites)]
    timelines = Workers(jobs).run(tasks)
    if engine.task.nearby_km:
        fleet = list(map(Neighbour, engine.sites, list(timelines), [data.delay for data in sites]))
        timelines = with_neighbours(fleet, fleet, engine.task)
    return join_timelines(timelines, len(sites))


def _check_nearby(engine: Engine) -> None:
    """Refuse a `nearby` that finds no neighbour, and warn of one that the model has no use for."""
    task = engine.task
    if not task.nearby_km:
        return
    if not any(neighbours_of(site, engine.sites, task) for site in engine.sites):
        raise HeliocastError(
            f"No two sites of this run lie within nearby={task.nearby_km:g}km. Give a longer "
            "distance, or name a table of several sites with data.sites."
        )
    pipelines = engine.method.pipelines()
    if not any(each.keys.covariates and each.models[0].reads_nearby for each in pipelines):
        log.warning(
            "Warning: nearby is not used, since this model reads no inputs beside a site's own "
            "past. The networks, gbm and the regressions do, with model.covariates=true."
        )


def _stride(learn_every: str | None, task: Task) -> int:
    """`split.learn_every` as a number of issue times."""
    if learn_every is None:
        return 1
    return ceil(parse_duration(learn_every, "split.learn_every") / _between_issues(task))


def _issue_every(duration: str | None, task: Task) -> int:
    """`issue_every` as a number of issue times."""
    if duration is None:
        return 1
    between = _between_issues(task)
    count, rest = divmod(parse_duration(duration, "issue_every"), between)
    if rest:
        raise HeliocastError(
            f"issue_every={duration} is not a multiple of the time between forecasts, "
            f"{format_duration(between)}. Use issue_every={format_duration((count + 1) * between)}."
        )
    return count


def _between_issues(task: Task) -> pd.Timedelta:
    return task.step if task.issue_at is None else DAY


def _check_keys(job: Job) -> None:
    check("seed", job.config["seed"], int)
    check("score.flagged", job.config["score"]["flagged"], bool)
    check("calibrate", job.config["calibrate"], bool)
    check("importance", job.config["importance"], bool)
    check("figures", job.config["figures"], bool)
    check("score.max_zenith", job.config["score"]["max_zenith"], Positive)
    if job.config["seed"] > MAX_SEED:
        raise HeliocastError(f"That seed is too large. Give one from 0 to {MAX_SEED}.")


def _check_pooling(sites: Sequence[SiteData]) -> None:
    """Refuse sites that one model cannot learn from together."""
    if len({site.step for site in sites}) > 1:
        steps = ", ".join(f"{site.site.name} {format_duration(site.step)}" for site in sites)
        raise HeliocastError(
            f"Pooled sites need one step, and these differ: {steps}. "
            "Set data.step, or choose sites with data.site."
        )
    if len({site.target.name for site in sites}) > 1:
        targets = ", ".join(f"{site.site.name} {site.target.label}" for site in sites)
        raise HeliocastError(
            f"One model forecasts GHI or power, and these sites have both: {targets}. "
            "Choose sites with data.site."
        )
    if any(site.site.name == ALL for site in sites):
        raise HeliocastError(
            f"The name {ALL} is kept for pooled scores. Set another: data.site=NAME."
        )
