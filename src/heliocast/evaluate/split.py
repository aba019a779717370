"""The split of a run's data, in time order, into training, validation and test periods.

`plan_folds` turns the `split.*` keys into one `Fold` for each fit:

    |--------- train ---------|-- validation --|------ test ------|
    |----------------- history ----------------|
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Any

import pandas as pd

from heliocast.core.clock import DAY, Grid, Period, format_duration, parse_duration, parse_instant
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Range, check
from heliocast.data.site_data import SiteData

log = logging.getLogger(__name__)

TEST_SHARE = 0.3  # the default test period, as a share of all the data
VALIDATION_SHARE = 0.2  # the default validation period, as a share of the history
MIN_HISTORY = 3 * DAY
MIN_HISTORY_STEPS = 30
MIN_FILLED_SHARE = 0.25  # this share of the minimum history needs values; a file may lack nights
WHOLE_DAYS_FROM = 10 * DAY  # a period this long is cut at a local midnight
MAX_REFITS = 1000
MAX_VALIDATION_FOLDS = 100
FIRST_LIGHT = 20.0  # W/m²; the data begin on the day when GHI first exceeds this
TEST_PERIOD_KEYS = ("test_start", "test_end", "test_length")
NO_TIME = pd.Timedelta(0)
INSTANT = pd.Timedelta(microseconds=1)


@dataclass(frozen=True)
class Fold:
    """The periods of one fit.

    Attributes:
        train: What the model learns from.
        validation: What chooses its epoch and calibrates its quantiles.
        history: What a final fit learns from, once those choices are made.
        test: The issue times that it forecasts. Empty with `split.test_length=0d`.
        earlier: With `split.validation_folds`, the folds before this last one. They only
            validate, so their `test` is empty.
    """

    train: Period
    validation: Period
    history: Period
    test: Period
    earlier: tuple["Fold", ...] = ()


@dataclass(frozen=True)
class _Lengths:
    """The `split.*` keys that are durations. Each is None where it is not set."""

    test: pd.Timedelta | None
    train: pd.Timedelta | None
    validation: pd.Timedelta | None
    refit_every: pd.Timedelta | None

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> "_Lengths":
        def duration(name: str, may_be_zero: bool = False) -> pd.Timedelta | None:
            if keys.get(name) is None:
                return None
            return parse_duration(keys[name], f"split.{name}", zero=may_be_zero)

        return cls(
            test=duration("test_length", may_be_zero=True),
            train=duration("train_length"),
            validation=duration("validation_length"),
            refit_every=duration("refit_every"),
        )

    def training_start(self, earliest: pd.Timestamp, end: pd.Timestamp) -> pd.Timestamp:
        """The start of a training period: `split.train_length` before its end, or `earliest`."""
        if self.train is None:
            return earliest
        return max(earliest, end - self.train)


def plan_folds(
    keys: Mapping[str, Any],
    sites: Sequence[SiteData],
    delay: pd.Timedelta = NO_TIME,
    held_out: Sequence[SiteData] = (),
) -> list[Fold]:
    """The periods of each fit: one fold, or one for each `split.refit_every` of the test period.

    Args:
        keys: The `split.*` settings, without that prefix.
        sites: The data of the sites that are trained together.
        delay: How late measurements arrive. A fit learns only from what has arrived by its first
            issue time.
        held_out: The sites that are only tested on: on all their data, unless a period is set.
    """
    lengths = _Lengths.from_keys(keys)
    zone = sites[0].site.local_timezone
    data = _span_of(sites, zone)

    if held_out and all(keys.get(name) is None for name in TEST_PERIOD_KEYS):
        _require_history(sites, data, data.end, lengths.train)
        folds = [_fold(data, _whole_of(held_out, lengths), lengths, zone)]
    elif lengths.test == NO_TIME:
        if held_out:
            raise HeliocastError(
                "split.test_length=0d leaves nothing to test at split.test_sites. Leave it out."
            )
        end = _end_without_test(keys, data, zone)
        _require_history(sites, data, end, lengths.train)
        folds = [_fold(Period(data.start, end), Period(end, end), lengths, zone)]
    else:
        if held_out:
            data = Period(data.start, max(site.table["end"].iloc[-1] for site in held_out))
        test = _test_period(keys, lengths.test, [*sites, *held_out], data, zone)
        _require_history(sites, data, test.start - delay, lengths.train)
        starts = _refit_times(test, lengths.refit_every)
        end = test.end
        end_is_given = keys.get("test_end") or (keys.get("test_start") and keys.get("test_length"))
        if end == data.end and not end_is_given:
            # A period excludes its end, but the data's last moment is an issue time like any other.
            end += INSTANT
        folds = [
            _fold(Period(data.start, start - delay), Period(start, next_start), lengths, zone)
            for start, next_start in pairwise([*starts, end])
        ]

    if keys.get("validation_folds") is not None:
        folds[0] = _cross_validated(folds[0], keys["validation_folds"], lengths, zone)
    return folds


def first_test_time(keys: Mapping[str, Any], sites: Sequence[SiteData]) -> pd.Timestamp:
    """When the test period of these sites begins or, without one, when learning stops."""
    length = _Lengths.from_keys(keys).test
    zone = sites[0].site.local_timezone
    data = _span_of(sites, zone)
    if length == NO_TIME:
        return _end_without_test(keys, data, zone)
    return _test_period(keys, length, sites, data, zone).start


def _span_of(sites: Sequence[SiteData], zone: str) -> Period:
    """From the midnight before any site's first light to the last row of any."""
    return Period(
        min(_midnight_before(first_light(site), zone) for site in sites),
        max(site.table["end"].iloc[-1] for site in sites),
    )


def _test_period(
    keys: Mapping[str, Any],
    length: pd.Timedelta | None,
    sites: Sequence[SiteData],
    data: Period,
    zone: str,
) -> Period:
    """The period that the `split.test_*` keys give, or by default the data's last `TEST_SHARE`."""

    def in_each_zone(name: str) -> list[pd.Timestamp]:
        if keys.get(name) is None:
            return []
        zones = {site.site.local_timezone for site in sites}
        return [parse_instant(keys[name], f"split.{name}", each) for each in zones]

    # A date begins at another instant in each zone. Keep the span that all the sites share.
    start = max(in_each_zone("test_start"), default=None)
    end = min(in_each_zone("test_end"), default=None)
    if start and end and length:  # as when a user gives dates, and an experiment sets a length
        log.info("split.test_start and split.test_end are set, so split.test_length is not used.")
    elif start and length:
        end = start + length
    end = min(end or data.end, data.end)

    if start is None and length:
        start = end - length
    elif start is None:
        start = _start_of_last(TEST_SHARE, Period(data.start, end), zone)
    if start >= end:
        raise HeliocastError(
            f"The test period from {start:%Y-%m-%d %H:%M} UTC is empty: the data run from {data}. "
            "Set split.test_start within them, and before split.test_end."
        )
    return Period(start, end)


def _whole_of(held_out: Sequence[SiteData], lengths: _Lengths) -> Period:
    """All the issue times of these sites."""
    if lengths.refit_every:
        raise HeliocastError(
            "split.refit_every needs a test period that follows the training. Set "
            "split.test_start beside split.test_sites."
        )
    start = min(site.table["start"].iloc[0] for site in held_out)
    return Period(start, max(site.table["end"].iloc[-1] for site in held_out) + INSTANT)


def _end_without_test(keys: Mapping[str, Any], data: Period, zone: str) -> pd.Timestamp:
    """Where learning stops if there is no test period: at a date that is given, or the end."""
    for name in ("test_start", "test_end"):
        if keys.get(name):
            return min(parse_instant(keys[name], f"split.{name}", zone), data.end)
    return data.end


def _refit_times(test: Period, every: pd.Timedelta | None) -> list[pd.Timestamp]:
    """The first issue time of each fit."""
    if not every:
        return [test.start]
    if (test.end - test.start) / every > MAX_REFITS:
        raise HeliocastError(
            f"split.refit_every={format_duration(every)} means more than {MAX_REFITS:,} "
            "fits. Lengthen it, or shorten the test period."
        )
    return list(pd.date_range(test.start, test.end - INSTANT, freq=every))


def _fold(known: Period, test: Period, lengths: _Lengths, zone: str) -> Fold:
    """Divide what is `known` before a test period into training and validation."""
    history = Period(lengths.training_start(known.start, known.end), known.end)
    if lengths.validation is None:
        train = Period(history.start, _start_of_last(VALIDATION_SHARE, history, zone))
    else:
        train_end = known.end - lengths.validation
        if train_end <= known.start:
            raise HeliocastError(
                "split.validation_length leaves nothing to train on. Shorten it, "
                "or move split.test_start later."
            )
        train = Period(lengths.training_start(known.start, train_end), train_end)
    return Fold(train, Period(train.end, known.end), history, test)


def _cross_validated(fold: Fold, count: int, lengths: _Lengths, zone: str) -> Fold:
    """The fold, validated on `count` periods in a row, each with a fit on what precedes it.

    The periods share `split.validation_length`. Without that key they are all but the first of
    `count + 1` equal parts of the history, as in scikit-learn's `TimeSeriesSplit`.
    """
    check("split.validation_folds", count, Annotated[int, Range(above=1, max=MAX_VALIDATION_FOLDS)])
    if lengths.validation is None:
        divided = fold.history
        parts = count + 1
    else:
        divided = fold.validation
        parts = count
    cuts = [_start_of_last(1 - part / parts, divided, zone) for part in range(1, parts)]
    periods = list(pairwise([divided.start, *cuts, divided.end]))
    if any(start >= end for start, end in periods):
        raise HeliocastError(
            f"split.validation_folds={count} leaves a fold empty in the period from {divided}. "
            "Give fewer folds, or a longer period."
        )

    folds = []
    for start, end in periods[-count:]:
        train_start = lengths.training_start(fold.train.start, start)
        folds.append(
            Fold(
                train=Period(train_start, start),
                validation=Period(start, end),
                history=Period(train_start, end),
                test=Period(end, end),
            )
        )
    return replace(folds[-1], history=fold.history, test=fold.test, earlier=tuple(folds[:-1]))


def _require_history(
    sites: Sequence[SiteData],
    data: Period,
    end: pd.Timestamp,
    train_length: pd.Timedelta | None,
) -> None:
    """Refuse a site that has too little to learn from before `end`."""
    needed = max(MIN_HISTORY, MIN_HISTORY_STEPS * sites[0].step)
    if train_length:  # the user may ask for less
        needed = min(needed, train_length)
    for site in sites:
        count = int((site.table["value"].notna() & (site.table["end"] <= end)).sum())
        if end - data.start < needed or count * site.step < MIN_FILLED_SHARE * needed:
            raise HeliocastError(
                f"Too little data at {site.site.name}: {count:,} values before the test "
                f"period, and training needs {format_duration(needed)}. The data run from {data}. "
                "Give a longer file, move split.test_start later, or forecast with no training: "
                "heliocast predict model=pretrained."
            )


def _start_of_last(share: float, period: Period, zone: str) -> pd.Timestamp:
    """Where the last `share` of a period starts: at the nearest local midnight, if it is long."""
    length = period.end - period.start
    instant = (period.end - share * length).floor("min")
    if length < WHOLE_DAYS_FROM:
        return instant
    return _midnight_before(instant + DAY / 2, zone)


def _midnight_before(instant: pd.Timestamp, zone: str) -> pd.Timestamp:
    return Grid(instant, DAY, zone).edges(0, 0)[0]


def first_light(site: SiteData) -> pd.Timestamp:
    """The start of the first interval in daylight, whether or not the file has rows for nights."""
    threshold = 0 if site.target.is_power else FIRST_LIGHT
    is_lit = (site.table["value"] > threshold).to_numpy()
    return site.table["start"].iloc[int(is_lit.argmax())]
