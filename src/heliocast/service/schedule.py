"""The `Service`: it issues each site's forecast when it is due, and knows each site's state.

It knows nothing of HTTP, and is told the time, so a test can run it through a year.
"""

import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.core.clock import DAY, MINUTE
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import listing
from heliocast.data.reader import named_sites, site_rows
from heliocast.data.tables.files import list_files
from heliocast.forecast.forecaster import Forecaster
from heliocast.forecast.result import Forecast, Setup
from heliocast.service.archive import Archive
from heliocast.service.fetching import Fetcher
from heliocast.service.problems import (
    Assessment,
    Problem,
    ProblemLog,
    SiteStatus,
    assess,
    last_measured,
    local_time,
    newest_run,
)
from heliocast.service.retraining import Retrainer
from heliocast.service.scoring import Review, SkillCheck, review

log = logging.getLogger(__name__)

SECOND = pd.Timedelta(seconds=1)
RETRY_AFTER = MINUTE  # the pause after an attempt that gave no forecast
REREAD_AFTER = 5 * SECOND  # the pause after a file lacked rows; it doubles with each attempt
GRACE = 5 * MINUTE  # a cycle of issuing may take this long before a forecast counts as overdue
FIRST_DOWNLOAD_WAIT = 15 * SECOND  # a site's first forecast waits at most this long for downloads
PUBLISH_SECONDS = 1.0  # a long cycle archives and serves its forecasts this often
MAX_UNSAVED = 1000  # at most this many forecasts wait in memory for room on the disk
MIN_SKILL_DROP = 0.05  # a smaller drop may be real, but is nothing for an owner to act on
# With one of these problems, a forecast is made again as soon as the site's files change.
LACKS_INPUT = ("stale", "no_nwp", "old_nwp")
INTERNAL_FAULT = "Heliocast met a fault of its own. The service's log has the details."


@dataclass(frozen=True)
class SiteState:
    """A site's latest attempt. It is replaced as a whole, so other threads need no lock.

    Attributes:
        forecast: The latest forecast. With `horizon=tomorrow`, `earlier` is the one for today.
        error: Why the last attempt gave no forecast.
        tried, due: The times of the last attempt and of the next.
        assessment: What the forecast's warnings amount to.
        files: The `fingerprint` of the site's files before the last attempt.
        pause: How long after the last attempt they may be read again, if it lacked something.
        held_back: Whether the last attempt's forecast was dropped, as its file had lost rows.
        derived: A cache for what the routes and pages have worked out from this state.
    """

    forecast: Forecast | None = None
    earlier: Forecast | None = None
    error: str | None = None
    tried: pd.Timestamp | None = None
    due: pd.Timestamp | None = None
    assessment: Assessment = field(default_factory=Assessment)
    files: int | None = None
    pause: pd.Timedelta = REREAD_AFTER
    held_back: bool = False
    derived: dict[str, Any] = field(default_factory=dict)

    @property
    def lacks_input(self) -> bool:
        kinds = (problem.kind for problem in self.assessment.problems)
        return bool(self.error) or any(kind in LACKS_INPUT for kind in kinds)


@dataclass(frozen=True)
class Reviewed:
    """When a site's forecasts were last scored, and with what outcome."""

    time: pd.Timestamp
    skill: SkillCheck | None = None
    error: str | None = None


class Service:
    """The forecasts of some sites, kept current by calls to `tick`.

    Args:
        forecaster: The model that the user named. The retrainer may replace it, site by site.
        keys: `data.*` keys without their prefix, and under `pv` a mapping of the `pv.*` keys.
        now: Gives the time in UTC.
        wait: How long after an issue time its forecast is made, for a logger to write its row.
        thin_after: The age from which the archive keeps only a few of its forecasts a day.

    Attributes:
        states: By the site's name. It is replaced as a whole, and grows with the site table.
        portfolios: The plants of each group whose total is served. A group has a state like a site.
        sources: The settings of the sites whose keys hold no mistake.
        fetchers: They keep the sites' files current. The server gives each a thread.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        keys: Mapping[str, Any],
        archive: Archive,
        now: Callable[[], pd.Timestamp],
        wait: pd.Timedelta = 0 * MINUTE,
        retrainer: Retrainer | None = None,
        thin_after: pd.Timedelta | None = None,
    ) -> None:
        self.forecaster = forecaster
        self.keys = keys
        self.archive = archive
        self.now = now
        self.wait = wait
        self.retrainer = retrainer
        self.thin_after = thin_after
        self.fetchers: list[Fetcher] = []
        self.stopping = threading.Event()
        self.states: dict[str, SiteState] = {}
        self.portfolios: dict[str, list[str]] = {}
        self.sources: dict[str, Source] = {}

        self._started = now()
        self._logs: dict[str, ProblemLog] = {}
        self._notice_log = ProblemLog()
        self._reviewed: dict[str, Reviewed] = {}
        self._reviewing = threading.Lock()
        self._thinned: dict[str, pd.Timestamp] = {}
        self._unsaved: deque[Forecast] = deque(maxlen=MAX_UNSAVED)
        self._archive_error: str | None = None
        self._unknown_sites: list[str] = []
        self._site_table = fingerprint(keys.get("sites"))
        mistakes = self._add_sites()
        if not self.sources:
            raise mistakes[0]

    @property
    def names(self) -> list[str]:
        return list(self.states)

    def tick(self) -> None:
        """Issue and archive the forecasts that are due, and then attend to the slower work."""
        self._follow_site_table()
        self._issue_due_forecasts()
        if self.stopping.is_set():
            return
        if self.retrainer:
            self.retrainer.tick(self.now())
        self._review_one_site()
        self._thin_one_site()
        # Update the logs of problems now, so that their times do not depend on a request.
        self.notices()
        for name in self.states:
            self.status(name)

    def forecaster_for(self, name: str) -> Forecaster:
        """The model that is in use at this site. Plants that are added up all have the newest."""
        if self.retrainer is None:
            return self.forecaster
        if not self.portfolios:
            return self.retrainer.forecaster_for(name)
        sites = [site for site in self.states if site not in self.portfolios]
        in_use = map(self.retrainer.forecaster_for, sites)
        return max(in_use, key=lambda model: model.provenance.trained_until or "")

    # The state of the sites. All but `review` look at memory alone.

    def status(self, name: str) -> SiteStatus:
        """The site's one state, with what is wrong now and what has cleared lately."""
        now = self.now()
        state = self.states[name]
        is_stale = self.staleness(state) is not None
        problems = self._logs[name].update(self._problems(name, state, is_stale, now), now)
        status = SiteStatus("ok", problems, self._logs[name].cleared(now), state.assessment.notes)
        if is_stale:
            return replace(status, state="stale")
        return replace(status, state="warning") if problems else status

    def notices(self) -> tuple[Problem, ...]:
        """The problems that are the whole service's, and so leave each site's state as it is."""
        now = self.now()
        found = []
        if self._unknown_sites:
            message = (
                f"The model was not trained on {listing(self._unknown_sites)}, which the site "
                "table names. Train again to forecast there, or choose the sites with data.site."
            )
            found.append(Problem("unknown_sites", message, now))
        if self.retrainer and len(self.states) > 1:
            found += self.retrainer.problems(now)
        return self._notice_log.update(found, now)

    def staleness(self, state: SiteState) -> str | None:
        """Why the site has no fresh forecast, if it has none."""
        if state.forecast is None:
            return state.error or "The first forecast is on its way."
        if "next_issue" not in state.derived:
            state.derived["next_issue"] = state.forecast.next_issue
        overdue_by = self.now() - self.wait - state.derived["next_issue"]
        # A forecast from before a restart has no cycle under way to wait for.
        is_under_way = state.tried is not None and not state.error
        if overdue_by < (GRACE if is_under_way else 0 * MINUTE):
            return None
        since = f"No forecast has been issued since {state.forecast.issue_time:%Y-%m-%d %H:%M} UTC."
        return f"{since} {state.error or ''}".strip()

    def review(self, name: str) -> Review:
        """How the last weeks' forecasts did, at a site that has a forecast.

        It reads files, and may raise a `HeliocastError`. The result is kept until the next
        forecast, and a fall in skill or a failure shows in `status` from then on.
        """
        state = self.states[name]
        assert state.forecast
        if "review" in state.derived:
            return state.derived["review"]
        with self._reviewing:
            if "review" not in state.derived:
                now = self.now()
                try:
                    models = self._own_models(name)
                    found = review(self.archive, state.forecast, models, self.keys, now)
                except HeliocastError as error:
                    self._reviewed[name] = Reviewed(now, error=str(error))
                    raise
                self._reviewed[name] = Reviewed(now, found.skill)
                state.derived["review"] = found
        return state.derived["review"]

    def _problems(
        self, name: str, state: SiteState, is_stale: bool, now: pd.Timestamp
    ) -> Iterator[Problem]:
        """What is wrong at the site, the gravest first."""
        if is_stale or state.error:
            yield _no_forecast(state, is_stale, now)
        if self._archive_error:
            message = "New forecasts are not being archived."
            yield Problem("archive", message, now, self._archive_error)
        for fetcher in self.fetchers:
            if problem := fetcher.problems.get(name):
                yield problem
        if self.retrainer and len(self.states) == 1:
            yield from self.retrainer.problems(now)
        if self.retrainer and (left_out := self.retrainer.left_out(name, now)):
            is_mended = state.tried and not state.error and state.tried > left_out.since
            if not is_mended:
                yield left_out
        yield from state.assessment.problems

        reviewed = self._reviewed.get(name, Reviewed(now))
        if reviewed.error and not state.error:
            message = "The forecasts cannot be compared with the measurements."
            yield Problem("scores", message, reviewed.time, reviewed.error)
        skill = reviewed.skill
        if skill and skill.fallen and skill.drop >= MIN_SKILL_DROP:
            message = (
                "Lately the forecasts have been worse than in the model's test. A change of "
                "season can do that. Otherwise check the plant and its sensor, and retrain."
            )
            yield Problem("skill", message, reviewed.time)

    # The sites.

    def _add_sites(self) -> list[HeliocastError]:
        """Serve each site that the keys name and the model knows. Give the mistakes in its keys."""
        names = _site_names(self.forecaster, self.keys)
        if not named_sites(self.keys):
            self._unknown_sites = [name for name in site_rows(self.keys) if name not in names]
        sources = dict(self.sources)
        mistakes = []
        for name in names:
            try:
                sources[name] = self.forecaster.reader({**self.keys, "site": name}).settings
            except HeliocastError as error:
                mistakes.append(error)
        self.sources = sources
        if not named_sites(self.keys):
            # A group that the table has lost stays, as a site does, and has an error from now on.
            self.portfolios = self.portfolios | self.forecaster.portfolios(self.keys)

        new = [name for name in [*names, *self.portfolios] if name not in self.states]
        if self.retrainer:
            self.retrainer.add_sites([name for name in new if name not in self.portfolios])
        self._logs |= {name: ProblemLog() for name in new}
        self.states = self.states | {name: self._restore(name) for name in new}
        return mistakes

    def _follow_site_table(self) -> None:
        """If the site table has changed, start to serve the sites that have been added to it."""
        latest = fingerprint(self.keys.get("sites"))
        if latest == self._site_table:
            return
        self._site_table = latest
        with suppress(HeliocastError):  # each site's next forecast will name the mistake
            self._add_sites()
        for fetcher in self.fetchers:
            fetcher.follow(self.sources)

    def _own_models(self, name: str) -> dict[str, Setup]:
        """Of the models that the archive has for this site, those that are this service's."""
        retrained = self.retrainer.model_ids if self.retrainer else ()
        return {
            model_id: setup
            for model_id, setup in self.archive.setups(name).items()
            if model_id in retrained or self.forecaster.has_issued(setup)
        }

    def _restore(self, name: str) -> SiteState:
        """The state that serves the site's last archived forecast."""
        forecast = self.archive.latest(name, self.now(), self._own_models(name))
        return SiteState(forecast, forecast and self._earlier(forecast))

    def _earlier(self, forecast: Forecast) -> Forecast | None:
        """With `horizon=tomorrow`, the forecast before this one, which is for today."""
        if not forecast.setup.task.tomorrow:
            return None
        name = forecast.site.name
        try:
            return self.archive.latest(name, forecast.issue_time - SECOND, self._own_models(name))
        except HeliocastError:
            return None

    # Issuing.

    def _issue_due_forecasts(self) -> None:
        now = self.now()
        at = now - self.wait
        due = self._with_their_groups([name for name in self.states if self._is_due(name, at)])
        files = {name: self._fingerprint(name) for name in due}
        changed = {}
        published = time.monotonic()
        for name, outcome in self._issue(due, at, now):
            changed[name] = replace(self._state_after(name, outcome, at), files=files[name])
            if self.stopping.is_set():
                break
            if time.monotonic() - published > PUBLISH_SECONDS:
                self._publish(changed)
                changed = {}
                published = time.monotonic()
        if changed:
            self._publish(changed)

    def _with_their_groups(self, due: list[str]) -> list[str]:
        """The due names, and every member of a group that is due or has a due plant with new files.

        A total and its plants are issued together, so that they add up.
        """
        chosen = set(due)
        for group, plants in self.portfolios.items():
            reread = chosen.intersection(plants)
            has_news = any(self._fingerprint(name) != self.states[name].files for name in reread)
            if group in chosen or has_news:
                chosen.update([group, *plants])
        return [name for name in self.states if name in chosen]

    def _issue(
        self, names: Sequence[str], at: pd.Timestamp, now: pd.Timestamp
    ) -> Iterator[tuple[str, Forecast | Exception]]:
        """Each site's forecast or error. Sites that share a model are issued together."""
        by_model = defaultdict(list)
        for name in names:
            by_model[self.forecaster_for(name)].append(name)
        for forecaster, its_sites in by_model.items():
            yield from forecaster.issue(self.keys, its_sites, at, now=now)

    def _is_due(self, name: str, at: pd.Timestamp) -> bool:
        state = self.states[name]
        if state.tried is None or state.due is None:
            has_waited = abs(self.now() - self._started) >= FIRST_DOWNLOAD_WAIT
            sites = self.portfolios.get(name, [name])
            awaited = (each.is_awaited(site) for each in self.fetchers for site in sites)
            return has_waited or not any(awaited)
        clock_was_set_back = at < state.tried - GRACE
        if at >= state.due or clock_was_set_back:
            return True
        may_be_read_again = state.lacks_input and at >= state.tried + state.pause
        return may_be_read_again and self._fingerprint(name) != state.files

    def _fingerprint(self, name: str) -> int | None:
        source = self.sources.get(name)
        return fingerprint(source.path, source.nwp) if source else None

    def _state_after(self, name: str, outcome: Forecast | Exception, at: pd.Timestamp) -> SiteState:
        """The site's state once an attempt at `at` has given this forecast, or this error."""
        before = self.states[name]
        is_repeat = before.tried and before.due and before.tried <= at < before.due
        pause = 2 * before.pause if is_repeat else REREAD_AFTER
        if isinstance(outcome, Exception):
            is_mistake = isinstance(outcome, HeliocastError)
            cause = str(outcome) if is_mistake else INTERNAL_FAULT
            if cause != before.error:
                log.error("Error, %s: %s", name, cause, exc_info=None if is_mistake else outcome)
            return replace(
                before, error=cause, tried=at, due=at + RETRY_AFTER, pause=pause, derived={}
            )
        if before.tried and not before.held_back and _has_lost_rows(outcome, before.forecast):
            # A logger may be in the middle of writing its file anew.
            return replace(before, tried=at, due=at + REREAD_AFTER, held_back=True)

        # A lasting fault is logged as it begins, not at every step.
        logged = set()
        if before.forecast and before.tried:
            logged = {warning.kind for warning in before.forecast.warnings}
        for warning in outcome.warnings:
            if warning.kind not in logged:
                log.warning("Warning, %s: %s", name, warning.message)
        return SiteState(
            forecast=outcome,
            earlier=self._earlier(outcome),
            tried=at,
            due=outcome.next_issue,
            assessment=assess(outcome),
            pause=pause,
        )

    def _publish(self, changed: Mapping[str, SiteState]) -> None:
        """Archive the new forecasts and then serve them, so that a kill loses none that was seen.

        On a full disk they are still served, and archived once there is room.
        """
        for name, state in changed.items():
            if state.forecast and state.forecast is not self.states[name].forecast:
                self._unsaved.append(state.forecast)
        try:
            self.archive.add(self._unsaved)
        except HeliocastError as error:
            if not self._archive_error:
                log.error("Error: %s", error)
            self._archive_error = str(error)
        else:
            self._unsaved.clear()
            self._archive_error = None
        self.states = self.states | dict(changed)

    # Daily work. A tick does it for one site only, so that no forecast has long to wait.

    def _review_one_site(self) -> None:
        """Look for a fall in skill, so that a site's state does not depend on who has asked."""
        now = self.now()
        for name, state in self.states.items():
            reviewed = self._reviewed.get(name)
            if reviewed is None:
                is_due = bool(state.forecast and state.forecast.setup.provenance.validation)
            else:
                is_due = abs(now - reviewed.time) >= (RETRY_AFTER if reviewed.error else DAY)
            if is_due and state.tried:
                self._reviewed[name] = replace(reviewed or Reviewed(now), time=now)
                with suppress(HeliocastError):  # `status` shows it
                    self.review(name)
                return

    def _thin_one_site(self) -> None:
        if self.thin_after is None:
            return
        now = self.now()
        for name, state in self.states.items():
            is_due = name not in self._thinned or abs(now - self._thinned[name]) >= DAY
            if not (is_due and state.tried and state.forecast):
                continue
            # Ages count from the newest input, so that a clock that jumps ahead deletes nothing.
            newest = last_measured(state.forecast) or newest_run(state.forecast)
            if newest:
                self._thinned[name] = now
                with suppress(HeliocastError):  # archiving the next forecast will show it
                    self.archive.thin(name, newest - self.thin_after, self._own_models(name))
                return


def fingerprint(*paths: str | None) -> int:
    """A number that changes whenever these files, folders or globs are written to."""
    found = []
    for path in filter(None, paths):
        with suppress(HeliocastError, OSError, RuntimeError):
            for file in list_files(str(Path(path).expanduser())):
                status = file.stat()
                found.append((file, status.st_size, status.st_mtime_ns))
    return hash(tuple(found))


def _has_lost_rows(forecast: Forecast, previous: Forecast | None) -> bool:
    """Whether a later forecast's measurements end earlier than those of the one before."""
    if previous is None or forecast.issue_time < previous.issue_time or forecast.table.empty:
        return False
    had = last_measured(previous)
    has = last_measured(forecast)
    return had is not None and (has is None or has < had)


def _no_forecast(state: SiteState, is_stale: bool, now: pd.Timestamp) -> Problem:
    """The problem of a site whose forecast is overdue, or whose last attempt failed."""
    if state.forecast is None and not state.error:
        return Problem("starting", "The first forecast is on its way.", now)
    advice = " Check the site's files and settings." if state.error else ""
    if state.forecast is None:
        return Problem("no_forecast", f"There is no forecast yet.{advice}", now, state.error or "")
    issued = local_time(state.forecast.issue_time, state.forecast.timezone)
    since = state.forecast.next_issue if is_stale else now
    message = f"The last forecast is from {issued}.{advice}"
    return Problem("no_forecast", message, since, state.error or "")


def _site_names(forecaster: Forecaster, keys: Mapping[str, Any]) -> list[str]:
    """The sites that the keys name, or else the model's own, or else the one of `data.path`."""
    names = forecaster.site_names(keys) or list(forecaster.stations)
    if len(names) > 1 and not keys.get("sites"):
        raise HeliocastError(
            "This model serves several sites. Name their table with data.sites, or choose one "
            "with data.site."
        )
    return names or [str(forecaster.reader(keys).source.name)]
