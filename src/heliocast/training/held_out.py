"""Sites that a run is tested on, and learns nothing from.

They are those that `split.test_sites` names, or the plants that join a portfolio too late.
Each is forecast as `predict` would forecast a site that is new to the model: see `Engine.serving`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from heliocast.core.clock import DAY, Period
from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.data.checks.explained import unhindered_peak
from heliocast.data.checks.flags import CURTAILED, FLAGS
from heliocast.data.site_data import SiteData, Station
from heliocast.data.sources import as_names
from heliocast.evaluate.split import INSTANT, first_light, first_test_time
from heliocast.features.nearby import Neighbour, neighbours_of, with_neighbours
from heliocast.features.timeline import Timeline
from heliocast.forecast.engine import Engine

# Forecasts count in shares of a plant's peak, which must be known before they are issued.
PEAK_KNOWN_AFTER = 7 * DAY


class Tested(NamedTuple):
    """A timeline on which the model is tested.

    Attributes:
        period: The issue times that it has rows for.
        new_site: Its one site if that is held out. Otherwise it has all the engine's sites.
    """

    timeline: Timeline
    period: Period
    new_site: Station | None = None


def hold_out(
    config: Mapping[str, Any], sites: Sequence[SiteData]
) -> tuple[Sequence[SiteData], Sequence[SiteData]]:
    """The sites to learn from, and those that `split.test_sites` names."""
    given = config["split"].get("test_sites")
    if given is None:
        return sites, []
    names = as_names(given)
    known = [data.site.name for data in sites]
    for name in names:
        if name not in known:
            raise HeliocastError(
                f"split.test_sites names {name}, which is no site of this run. It must be in "
                f"data.sites, and in data.site if that is set. {did_you_mean(name, known)}"
            )
    learned = [data for data in sites if data.site.name not in names]
    if not (learned and names):
        raise HeliocastError(
            "split.test_sites must name some of the run's sites, and leave others to learn from."
        )
    if config.get("portfolio") is not None:
        raise HeliocastError(
            "A portfolio's total needs all its plants. Leave out portfolio or split.test_sites."
        )
    return learned, [data for data in sites if data.site.name in names]


def set_late_plants_aside(
    config: Mapping[str, Any], sites: Sequence[SiteData]
) -> tuple[Sequence[SiteData], Sequence[SiteData]]:
    """A portfolio's plants to learn from, and those whose peak is unknown as the test begins."""
    if config.get("portfolio") is None:
        return sites, []
    cutoff = first_test_time(config["split"], sites) - PEAK_KNOWN_AFTER
    learned = [data for data in sites if first_light(data) <= cutoff]
    if not learned:
        return sites, []
    return learned, [data for data in sites if first_light(data) > cutoff]


def held_out_timeline(
    engine: Engine, data: SiteData, test: Period, learned: Sequence[SiteData]
) -> Tested:
    """A held-out site within the test period. Its neighbours are among the `learned` sites."""
    start = max(test.start, data.table["start"].iloc[0])
    if data.target.is_power:
        start = max(start, first_light(data) + PEAK_KNOWN_AFTER)
    end = min(test.end, data.table["end"].iloc[-1] + INSTANT)
    period = Period(start, max(start, end))

    station = with_peak_as_of(data, start).station
    timeline = engine.serving(station).timeline(data, period, engine.stand_in(data.site))
    nearby = neighbours_of(data.site, engine.sites, engine.task)
    neighbours = [
        Neighbour(other.site, engine.timeline(other, period, number), other.delay)
        for number, other in enumerate(learned)
        if other.site in nearby
    ]
    own = Neighbour(data.site, timeline, data.delay)
    [timeline] = with_neighbours([own], neighbours, engine.task)
    return Tested(timeline, period, station)


def with_peak_as_of(site: SiteData, end: pd.Timestamp) -> SiteData:
    """The site, with a plant's peak taken from what was measured by `end`."""
    if not site.target.is_power:
        return site
    known = site.table[site.table["end"] <= end]
    curtailed = (known["flag"] == FLAGS[CURTAILED]).to_numpy()
    peak = unhindered_peak(known["value"].to_numpy(), curtailed, site.source.pv)
    return replace(site, target=replace(site.target, peak=peak))
