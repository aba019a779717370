"""The chronological split into training, validation and test periods."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Any

import pandas as pd

from heliocast.core.clock import DAY, Grid, Period, format_duration, parse_duration, parse_instant
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Range, check
from heliocast.data.site_data import Measurements

log = logging.getLogger(__name__)

TEST_SHARE = 0.3
VALIDATION_SHARE = 0.2
MIN_HISTORY = 3 * DAY
MIN_STEPS = 30
WHOLE_DAYS_FROM = 10 * DAY
MAX_REFITS = 1000
MAX_VALIDATION_FOLDS = 100
DAYLIGHT = 20.0  # W/m²; a plant's first light is any power at all
NO_TIME = pd.Timedelta(0)
INSTANT = pd.Timedelta(microseconds=1)


@dataclass(frozen=True)
class Fold:
    """A fit, and the issue times that it serves. A refit learns from `history`.

    With `split.test_length=0d`, `test` is empty. With `split.validation_folds`, this is the last
    of those folds, and `earlier` has the others, which serve no test period.
    """

    train: Period
    validation: Period
    history: Period
    test: Period
    earlier: tuple["Fold", ...] = ()


def plan_folds(
    keys: Mapping[str, Any], sites: Sequence[Measurements], delay: pd.Timedelta = NO_TIME
) -> list[Fold]:
    """One fold, or one for each `split.refit_every`, from the `split.*` keys.

    A fit learns from what has arrived by its first issue time, which is `delay` behind.
    """
    lengths = {
        name: parse_duration(keys[name], f"split.{name}", zero=name == "test_length")
        for name in ("test_length", "train_length", "validation_length", "refit_every")
        if keys.get(name) is not None
    }
    zone = sites[0].site.local_timezone
    data = Period(
        min(_midnight(_first_light(site), zone) for site in sites),
        max(site.table["end"].iloc[-1] for site in sites),
    )
    if lengths.get("test_length") == NO_TIME:
        fold = _fold_without_test(keys, sites, data, lengths, zone)
        return [_cross_validated(fold, keys.get("validation_folds"), lengths, zone)]
    test = _test_period(keys, lengths.get("test_length"), sites, data, zone)
    _require_history(sites, data, test.start - delay, lengths.get("train_length"))
    starts = [test.start]
    if every := lengths.get("refit_every"):
        if (test.end - test.start) / every > MAX_REFITS:
            raise HeliocastError(
                f"split.refit_every={format_duration(every)} means more than {MAX_REFITS:,} "
                "fits. Lengthen it, or shorten the test period."
            )
        starts = list(pd.date_range(test.start, test.end - INSTANT, freq=every))
    # The end is exclusive, but the data's last moment is an issue time like any other.
    end = test.end + INSTANT if test.end == data.end and not _end_is_set(keys) else test.end
    tests = [Period(*pair) for pair in pairwise([*starts, end])]
    first, *later = (
        _fold(each, Period(data.start, each.start - delay), lengths, zone) for each in tests
    )
    return [_cross_validated(first, keys.get("validation_folds"), lengths, zone), *later]


def _cross_validated(
    fold: Fold, count: int | None, lengths: Mapping[str, pd.Timedelta], zone: str
) -> Fold:
    """Validate on `count` periods in a row, each with a fit on what precedes it.

    They share `split.validation_length`, or else all but the first of `count + 1` equal parts of
    the history, as in scikit-learn's `TimeSeriesSplit`.
    """
    if count is None:
        return fold
    check("split.validation_folds", count, Annotated[int, Range(above=1, max=MAX_VALIDATION_FOLDS)])
    whole, parts = (
        (fold.validation, count) if "validation_length" in lengths else (fold.history, count + 1)
    )
    edges = [whole.start, *(_cut(whole, 1 - n / parts, zone) for n in range(1, parts)), whole.end]
    if any(start >= end for start, end in pairwise(edges)):
        raise HeliocastError(
            f"split.validation_folds={count} leaves a fold empty in the period from {whole}. "
            "Give fewer folds, or a longer period."
        )
    folds = []
    for start, end in pairwise(edges[-count - 1 :]):
        first = max(fold.train.start, start - lengths.get("train_length", start - fold.train.start))
        folds.append(
            Fold(Period(first, start), Period(start, end), Period(first, end), Period(end, end))
        )
    return replace(folds[-1], history=fold.history, test=fold.test, earlier=tuple(folds[:-1]))


def _fold_without_test(
    keys: Mapping[str, Any],
    sites: Sequence[Measurements],
    data: Period,
    lengths: Mapping[str, pd.Timedelta],
    zone: str,
) -> Fold:
    """Learn from everything, or from everything up to a date that is given."""
    name = next((name for name in ("test_start", "test_end") if keys.get(name)), None)
    end = min(parse_instant(keys[name], f"split.{name}", zone), data.end) if name else data.end
    _require_history(sites, data, end, lengths.get("train_length"))
    return _fold(Period(end, end), Period(data.start, end), lengths, zone)


def _end_is_set(keys: Mapping[str, Any]) -> bool:
    return bool(keys.get("test_end") or (keys.get("test_start") and keys.get("test_length")))


def _fold(test: Period, known: Period, lengths: Mapping[str, pd.Timedelta], zone: str) -> Fold:
    first = known.start

    def before(end: pd.Timestamp) -> Period:
        return Period(max(first, end - lengths.get("train_length", end - first)), end)

    history = before(known.end)
    if "validation_length" in lengths:
        train = before(known.end - lengths["validation_length"])
        if train.end <= first:
            raise HeliocastError(
                "split.validation_length leaves nothing to train on. Shorten it, "
                "or move split.test_start later."
            )
    else:
        train = Period(history.start, _cut(history, VALIDATION_SHARE, zone))
    return Fold(train, Period(train.end, known.end), history, test)


def _test_period(
    keys: Mapping[str, Any],
    length: pd.Timedelta | None,
    sites: Sequence[Measurements],
    data: Period,
    zone: str,
) -> Period:
    def instants(name: str) -> list[pd.Timestamp]:
        zones = {site.site.local_timezone for site in sites} if keys.get(name) is not None else ()
        return [parse_instant(keys[name], f"split.{name}", each) for each in zones]

    # Pooled sites share the span that lies within the local dates at all of them.
    start, end = max(instants("test_start"), default=None), min(instants("test_end"), default=None)
    if start and end and length:  # as when dates are typed over an experiment's length
        log.info("split.test_start and split.test_end are set, so split.test_length is not used.")
        length = None
    end = min(start + length if start and length else end or data.end, data.end)
    start = start or (end - length if length else _cut(Period(data.start, end), TEST_SHARE, zone))
    if start >= end:
        raise HeliocastError(
            f"The test period from {start:%Y-%m-%d %H:%M} UTC is empty: the data run from {data}. "
            "Set split.test_start within them, and before split.test_end."
        )
    return Period(start, end)


def _require_history(
    sites: Sequence[Measurements], data: Period, end: pd.Timestamp, wanted: pd.Timedelta | None
) -> None:
    needed = max(MIN_HISTORY, MIN_STEPS * sites[0].step)
    needed = min(needed, wanted or needed)
    for site in sites:
        earlier = int((site.table["value"].notna() & (site.table["end"] <= end)).sum())
        # Nights may be absent, so the count of values need only cover a quarter of the span.
        if end - data.start < needed or 4 * earlier * site.step < needed:
            raise HeliocastError(
                f"Too little data at {site.site.name}: {earlier:,} values before the test "
                f"period, and training needs {format_duration(needed)}. The data run from {data}. "
                "Give a longer file, move split.test_start later, or forecast with no training: "
                "heliocast predict model=pretrained."
            )


def _cut(period: Period, share: float, zone: str) -> pd.Timestamp:
    """The start of the period's last `share`, at a local midnight if the period is long."""
    length = period.end - period.start
    instant = (period.end - share * length).floor("min")
    return _midnight(instant + DAY / 2, zone) if length >= WHOLE_DAYS_FROM else instant


def _midnight(instant: pd.Timestamp, zone: str) -> pd.Timestamp:
    return Grid(instant, DAY, zone).edges(0, 0)[0]


def _first_light(site: Measurements) -> pd.Timestamp:
    """Where the data start, whether or not the file has rows for the night."""
    lit = site.table["value"] > (0 if site.target.is_power else DAYLIGHT)
    return site.table["start"].iloc[int(lit.to_numpy().argmax())]
