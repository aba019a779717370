"""Issuing every site's forecast when it is due. It knows nothing of HTTP, and is told the time."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from heliocast.core.clock import MINUTE
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.forecast.forecaster import Forecaster
from heliocast.forecast.result import Forecast
from heliocast.service.archive import Archive
from heliocast.service.fetching import Fetcher
from heliocast.service.retraining import Retrainer, describe

log = logging.getLogger(__name__)

RETRY_AFTER = MINUTE
GRACE = 5 * MINUTE  # for a cycle to finish, before a forecast counts as overdue
MAX_UNSAVED = 1000
INSTANT = pd.Timedelta(seconds=1)
INTERNAL_FAULT = "Heliocast met a fault of its own. The service's log has the details."


@dataclass(frozen=True)
class SiteState:
    """It is replaced as a whole, so a reader in another thread needs no lock.

    Attributes:
        forecast: The latest forecast. With `horizon=tomorrow`, `earlier` is the one for today.
        error: Why the last attempt gave no forecast.
        tried, due: The times of the last attempt and of the next.
        derived: A place for readers to keep what they have worked out from this state.
    """

    forecast: Forecast | None = None
    earlier: Forecast | None = None
    error: str | None = None
    tried: pd.Timestamp | None = None
    due: pd.Timestamp | None = None
    derived: dict[str, Any] = field(default_factory=dict)


class Service:
    """The forecasts of some sites, kept current by calls to `tick`.

    Args:
        keys: `data.*` keys without their prefix, and under `pv` a mapping of the `pv.*` keys.
        now: Gives the time in UTC.
        wait: How long after an issue time its forecast is made, for a logger to write its row.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        keys: Mapping[str, Any],
        archive: Archive,
        now: Callable[[], pd.Timestamp],
        wait: pd.Timedelta = 0 * MINUTE,
        retrainer: Retrainer | None = None,
    ) -> None:
        self.keys, self.archive, self.now, self.wait = keys, archive, now, wait
        self._forecaster, self.retrainer = forecaster, retrainer
        self.fetcher: Fetcher | None = None
        self.stopping = threading.Event()
        self.names, self.sources = _resolve(forecaster, keys)
        self.states = {name: self._restore(name) for name in self.names}
        self._unsaved: deque[Forecast] = deque(maxlen=MAX_UNSAVED)
        self._archive_problem: str | None = None

    def tick(self) -> None:
        """Issue and archive the forecasts that are due, and attend to retraining."""
        at = self.now() - self.wait
        forecaster = self.retrainer.forecaster if self.retrainer else self._forecaster
        due = [name for name, state in self.states.items() if _is_due(state, at)]
        changed = {}
        for name, outcome in forecaster.issue(self.keys, due, at, now=at + self.wait):
            changed[name] = self._state_after(name, outcome, at)
            if self.stopping.is_set():
                break
        if changed:
            # Archived first, so that a kill cannot lose a forecast that has been served.
            self._save([each.forecast for each in changed.values() if not each.error])
            self.states = self.states | changed
        if self.retrainer and not self.stopping.is_set():
            self.retrainer.tick(self.now())

    def staleness(self, state: SiteState) -> str | None:
        """Why the site has no fresh forecast, if it has none."""
        if state.forecast is None:
            return state.error or "The first forecast is on its way."
        if "next_issue" not in state.derived:
            state.derived["next_issue"] = state.forecast.next_issue
        late = self.now() - self.wait - state.derived["next_issue"]
        # A forecast from before a restart has no cycle under way to wait for.
        if late < (GRACE if state.tried and not state.error else 0 * MINUTE):
            return None
        since = f"No forecast has been issued since {state.forecast.issue_time:%Y-%m-%d %H:%M} UTC."
        return f"{since} {state.error or ''}".strip()

    def problems(self, name: str, state: SiteState) -> list[str]:
        """What is wrong, the gravest first. The messages may hold paths."""
        found = [self.staleness(state) or state.error, self._archive_problem]
        if self.fetcher:
            found.append(self.fetcher.problems.get(name))
        if self.retrainer:
            last = self.retrainer.last
            found.append(describe(last) if last and last.outcome == "failed" else None)
            found.append(self.retrainer.problem)
        if state.forecast:
            found += [each.message for each in state.forecast.warnings if each.kind != "old_issue"]
        return [problem for problem in found if problem]

    def _restore(self, name: str) -> SiteState:
        forecast = self.archive.latest(name, self.now())
        return SiteState(forecast, forecast and self._earlier(forecast))

    def _earlier(self, forecast: Forecast) -> Forecast | None:
        if not forecast.setup.task.tomorrow:
            return None
        try:
            return self.archive.latest(forecast.site.name, forecast.issue_time - INSTANT)
        except HeliocastError:
            return None

    def _state_after(
        self, name: str, forecast: Forecast | Exception, at: pd.Timestamp
    ) -> SiteState:
        """The site's state once an attempt at `at` has given this forecast, or this error."""
        before = self.states[name]
        if isinstance(forecast, Exception):
            is_mistake = isinstance(forecast, HeliocastError)
            cause = str(forecast) if is_mistake else INTERNAL_FAULT
            if cause != before.error:
                log.error("Error, %s: %s", name, cause, exc_info=None if is_mistake else forecast)
            return replace(before, error=cause, tried=at, due=at + RETRY_AFTER, derived={})
        # A lasting fault is logged as it begins, not at every step.
        known = {each.kind for each in before.forecast.warnings} if before.forecast else set()
        for warning in forecast.warnings:
            if warning.kind not in known or before.tried is None:
                log.warning("Warning, %s: %s", name, warning.message)
        return SiteState(forecast, self._earlier(forecast), None, at, forecast.next_issue)

    def _save(self, forecasts: list[Forecast | None]) -> None:
        """On a full disk the forecasts are still served, and archived once there is room."""
        self._unsaved.extend(filter(None, forecasts))
        try:
            self.archive.add(self._unsaved)
        except HeliocastError as error:
            if not self._archive_problem:
                log.error("Error: %s", error)
            self._archive_problem = f"New forecasts are not being archived. {error}"
        else:
            self._unsaved.clear()
            self._archive_problem = None


def _is_due(state: SiteState, at: pd.Timestamp) -> bool:
    """Also after the clock has been set back by much."""
    return state.due is None or state.tried is None or not state.tried - GRACE <= at < state.due


def _resolve(
    forecaster: Forecaster, keys: Mapping[str, Any]
) -> tuple[list[str], dict[str, Source]]:
    """The sites' names, and the settings of those that hold no mistake."""
    names = forecaster.site_names(keys) or list(forecaster.stations)
    names = names or [str(forecaster.reader(keys).source.name)]
    if len(names) > 1 and not keys.get("sites"):
        raise HeliocastError(
            "This model serves several sites. Name their table with data.sites, or choose one "
            "with data.site."
        )
    sources, errors = {}, []
    for name in names:
        try:
            sources[name] = forecaster.reader({**keys, "site": name}).settings
        except HeliocastError as error:
            errors.append(error)
    if not sources:
        raise errors[0]
    return names, sources
