"""The chronological split into training, validation and test periods."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import pandas as pd

from heliocast.core.clock import DAY, Grid, format_duration, parse_duration, parse_instant
from heliocast.core.errors import HeliocastError
from heliocast.data.measurements import Measurements

log = logging.getLogger(__name__)

TEST_SHARE = 0.3
VALIDATION_SHARE = 0.2
SHORTEST_HISTORY = 3 * DAY
FEWEST_STEPS = 30
WHOLE_DAYS_FROM = 10 * DAY
MOST_REFITS = 1000
DAYLIGHT = 20.0  # W/m²
INSTANT = pd.Timedelta(microseconds=1)


class Period(NamedTuple):
    start: pd.Timestamp
    end: pd.Timestamp

    def __str__(self) -> str:
        return f"{self.start:%Y-%m-%d %H:%M} to {self.end:%Y-%m-%d %H:%M} UTC"


@dataclass(frozen=True)
class Fold:
    """A fit, and the issue times that it serves. A refit learns from `history`."""

    train: Period
    validation: Period
    history: Period
    test: Period


def plan_folds(keys: Mapping[str, Any], sites: Sequence[Measurements]) -> list[Fold]:
    """One fold, or one for each `split.refit_every`, from the `split.*` keys."""
    lengths = {
        name: parse_duration(keys[name], f"split.{name}")
        for name in ("test_length", "train_length", "validation_length", "refit_every")
        if keys.get(name) is not None
    }
    zone = sites[0].site.local_timezone
    data = Period(
        min(_midnight(_first_light(site), zone) for site in sites),
        max(site.table["end"].iloc[-1] for site in sites),
    )
    test = _test_period(keys, lengths.get("test_length"), sites, data, zone)
    _require_history(sites, data, test, lengths.get("train_length"))
    starts = [test.start]
    if every := lengths.get("refit_every"):
        if (test.end - test.start) / every > MOST_REFITS:
            raise HeliocastError(
                f"split.refit_every={format_duration(every)} means more than {MOST_REFITS:,} "
                "fits. Lengthen it, or shorten the test period."
            )
        starts = list(pd.date_range(test.start, test.end - INSTANT, freq=every))
    # The end is exclusive, but the data's last moment is an issue time like any other.
    end = test.end + INSTANT if test.end == data.end and not _end_is_set(keys) else test.end
    return [_fold(Period(*pair), data.start, lengths, zone) for pair in pairwise([*starts, end])]


def _end_is_set(keys: Mapping[str, Any]) -> bool:
    return bool(keys.get("test_end") or (keys.get("test_start") and keys.get("test_length")))


def _fold(
    test: Period, first: pd.Timestamp, lengths: Mapping[str, pd.Timedelta], zone: str
) -> Fold:
    def before(end: pd.Timestamp) -> Period:
        return Period(max(first, end - lengths.get("train_length", end - first)), end)

    history = before(test.start)
    if "validation_length" in lengths:
        train = before(test.start - lengths["validation_length"])
        if train.end <= first:
            raise HeliocastError(
                "split.validation_length leaves nothing to train on. Shorten it, "
                "or move split.test_start later."
            )
    else:
        train = Period(history.start, _cut(history, VALIDATION_SHARE, zone))
    return Fold(train, Period(train.end, test.start), history, test)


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
    sites: Sequence[Measurements], data: Period, test: Period, wanted: pd.Timedelta | None
) -> None:
    needed = max(SHORTEST_HISTORY, FEWEST_STEPS * sites[0].step)
    needed = min(needed, wanted or needed)
    for site in sites:
        earlier = int((site.table["value"].notna() & (site.table["end"] <= test.start)).sum())
        # Nights may be absent, so the count of values need only cover a quarter of the span.
        if test.start - data.start < needed or 4 * earlier * site.step < needed:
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
    return site.table["start"].iloc[int((site.table["value"] > DAYLIGHT).to_numpy().argmax())]
