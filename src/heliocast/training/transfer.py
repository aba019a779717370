"""`init_from`: start a run from a saved model, to fine-tune it or only to backtest it.

The saved model keeps its scalers and its weights, which only gradient descent changes. The
reference and the fallbacks are always fitted on the run's own history.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from heliocast.core.clock import Period, format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.sun import Site
from heliocast.data.findings import listing
from heliocast.data.site_data import SiteData
from heliocast.features.nearby import distances
from heliocast.features.task import Task
from heliocast.forecast.engine import Engine, Provenance, Seen
from heliocast.models.registry import users_code
from heliocast.training.hydra.saved_settings import task_keys
from heliocast.training.results import Scores

log = logging.getLogger(__name__)

SAME_WEATHER = 1.0  # km; two sites nearer than this count as one, whatever they are called


def as_read_by(saved: Engine, sites: Sequence[SiteData]) -> Sequence[SiteData]:
    """The sites, without weather forecasts if the saved model knows of none."""
    if saved.task.nwp or all(site.nwp is None for site in sites):
        return sites
    log.warning("Warning: data.nwp is ignored, as the model in init_from was trained without it.")
    return [replace(site, nwp=None) for site in sites]


def start_from(saved: Engine, engine: Engine, sites: Sequence[SiteData], calibrate: bool) -> None:
    """Make every fit of the engine start from the saved model."""
    _require_same_task(saved.task, engine.task)
    _warn_of_missing_inputs(saved, sites)
    numbers = np.array([saved.stand_in(site) for site in engine.sites])
    for own, start in zip(engine.method.pipelines(), saved.method.pipelines(), strict=True):
        own.start_from(start, numbers)
    # A portfolio's totals need held-out forecasts, which only a new calibration makes.
    if calibrate and not (is_fine_tuned(engine) or engine.portfolio.key):
        engine.method.keep_calibration(saved.method, numbers)
    engine.provenance.inherited = [*saved.provenance.inherited, *_own_knowledge(saved)]


def is_fine_tuned(engine: Engine) -> bool:
    """Whether any part of the method goes on learning from its start."""
    return any(pipeline.models[0].by_gradient for pipeline in engine.method.pipelines())


def require_unseen(saved: Engine, sites: Sequence[Site], test: Period) -> None:
    """Refuse a test period that the saved model, or one that it started from, has seen."""
    if saved.provenance.trained_until is None:
        log.warning(
            "Warning: the model in init_from is too old to say what it has learned from. If that "
            "includes this test period, the scores are too good."
        )
    knowledge = [*saved.provenance.inherited, *_own_knowledge(saved)]
    overlapping = [each for each in knowledge if _overlaps(each, test)]
    if here := _at_sites(overlapping, sites):
        until = _end_of(here)
        names = [each["name"] for each in here]
        raise HeliocastError(
            f"The model in init_from has seen {listing(names)} up to "
            f"{until:%Y-%m-%d %H:%M} UTC, and the test period starts on {test.start:%Y-%m-%d}. "
            f"Set split.test_start={until.ceil('min'):%Y-%m-%dT%H:%MZ}, or split.test_length=0d."
        )
    if overlapping:
        log.warning(
            "Warning: the model in init_from has seen other sites within the test period, up to "
            "%s. If they share this site's weather, the scores are too good.",
            f"{_end_of(overlapping):%Y-%m-%d}",
        )


def warn_if_validation_was_seen(engine: Engine, validation: Period) -> None:
    seen = [each for each in engine.provenance.inherited if _overlaps(each, validation)]
    if _at_sites(seen, engine.sites):
        log.warning(
            "Warning: the model in init_from has seen the validation period. Its validation scores "
            "are too good, and so may be any epoch and quantiles that are chosen on them."
        )


def provenance_of(
    engine: Engine, learned_from: Period, validated_until: pd.Timestamp, validation: Scores
) -> Provenance:
    """What a fitted engine has seen, including what the model in `init_from` saw of its sites."""
    inherited = engine.provenance.inherited
    until = learned_from.end
    if here := _at_sites(inherited, engine.sites):
        until = max(until, _end_of(here))
    return Provenance(
        trained_from=learned_from.start.isoformat(),
        trained_until=until.isoformat(),
        validation=validation,
        code=users_code(engine.settings),
        validated_until=validated_until.isoformat(),
        inherited=inherited,
    )


def _own_knowledge(saved: Engine) -> list[Seen]:
    """What the model's own run has seen, in the form of `Provenance.inherited`."""
    provenance = saved.provenance
    start = provenance.trained_from
    if not (start and provenance.trained_until):
        return []
    end = max(provenance.trained_until, provenance.validated_until or "")
    return [
        Seen(name=site.name, latitude=site.latitude, longitude=site.longitude, start=start, end=end)
        for site in saved.sites
    ]


def _overlaps(seen: Seen, period: Period) -> bool:
    return pd.Timestamp(seen["start"]) < period.end and pd.Timestamp(seen["end"]) > period.start


def _at_sites(knowledge: Sequence[Seen], sites: Sequence[Site]) -> list[Seen]:
    """The entries that are for the place of any of these sites."""

    def distance(seen: Seen) -> float:
        place = Site(seen["name"], seen["latitude"], seen["longitude"], 0, "UTC")
        return float(distances(place, sites).min())

    return [each for each in knowledge if distance(each) < SAME_WEATHER]


def _end_of(knowledge: Sequence[Seen]) -> pd.Timestamp:
    return max(pd.Timestamp(each["end"]) for each in knowledge)


def _require_same_task(saved: Task, task: Task) -> None:
    """Refuse what would change the meaning of the saved model's inputs or outputs."""
    if saved.nwp and not task.nwp:
        raise HeliocastError(
            "The model in init_from was trained with weather forecasts. Name some with data.nwp."
        )

    def keys(each: Task) -> dict[str, object]:
        delay = format_duration(each.delay * each.step) if each.delay else None
        return {"data.step": format_duration(each.step), "data.delay": delay, **task_keys(each)}

    for (key, trained), given in zip(keys(saved).items(), keys(task).values(), strict=True):
        if trained != given:
            how = f"without {key}" if trained is None else f"with {key}={trained}"
            raise HeliocastError(
                f"The model in init_from was trained {how}, and this run has {key}={given}. "
                "Make them the same, or train a new model without init_from."
            )


def _warn_of_missing_inputs(saved: Engine, sites: Sequence[SiteData]) -> None:
    """Warn where the inputs differ from the saved model's. A missing one counts as its mean."""
    read = saved.past_names
    given = {str(name).partition("=")[0] for site in sites for name in site.past}
    if missing := sorted(read - given):
        log.warning(
            "Warning: the model in init_from reads %s, which data.past does not name.",
            listing(missing),
        )
    if unread := sorted(given - read):
        log.warning("Warning: the model in init_from does not read %s.", listing(unread))
    if saved.reads_inside and any(site.finer is None for site in sites):
        log.warning(
            "Warning: the model in init_from learned from a file that was finer than its step, "
            "and forecasts less well without one."
        )
