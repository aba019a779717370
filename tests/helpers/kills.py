"""The service under kills and a full disk. Each life is a fork, so that imports are paid once."""

import json
import multiprocessing
import os
import random
import resource
import sqlite3
import time
from collections import Counter
from contextlib import closing, suppress

import pandas as pd
from operation import Dial, problems, start_service

from heliocast.forecast.forecaster import load
from heliocast.service.archive import Archive

STEP = pd.Timedelta("13h")  # of the clock, which brings a retraining every few forecasts
RETRAIN_EVERY = "2D"
MAX_WAIT = 60  # seconds


class Rig:
    """A run and its site's keys, with an archive in `folder`, from the time `start` on."""

    def __init__(self, run, keys, folder, start):
        self.run, self.keys, self.start = run, keys, start
        self.archive = Archive(folder / "live.db", create=True)
        self.base_id = load(run).engine.provenance.id
        self.served = []

    def service(self):
        """Restarted just after its last archived forecast."""
        clock = Dial(self.start)
        if latest := self.archive.latest(self.keys["site"]):
            clock.time = latest.issue_time
        return start_service(self.run, self.keys, self.archive.path, clock, RETRAIN_EVERY), clock

    def kill(self, times, seed=0):
        """In turn at any moment, within a write to the archive, and as a model is being saved.

        Returns a count of what the kills left behind.
        """
        chance, left = random.Random(seed), Counter()
        journal = self.archive.path.with_name("live.db-journal")
        for number in range(times):
            reading, writing = os.pipe()
            life = multiprocessing.get_context("fork").Process(target=self._live, args=(writing,))
            before = self._models()
            life.start()
            os.close(writing)
            try:
                if number % 3 == 0:
                    time.sleep(chance.uniform(0, 1.5))
                elif number % 3 == 1:
                    _await(journal.exists)
                    time.sleep(chance.uniform(0, 0.001))
                else:
                    _await(lambda known=before: self._models() - known)
                    time.sleep(chance.uniform(0, 0.5) ** 2)
                assert life.is_alive()
            finally:
                life.kill()
                life.join()
            with os.fdopen(reading) as lines:
                self.served += map(json.loads, lines)
            left["half-written transaction"] += journal.exists()
            self.check()
            taken = {each.folder for each in self.archive.retrainings(self.base_id)}
            left["unfinished candidate"] += bool(self._models() - before - taken)
        return left

    def fill_disk(self):
        """Under a limit on file sizes: first no file can be written, and then none can grow."""
        life = multiprocessing.get_context("fork").Process(target=self._starve)
        life.start()
        life.join()
        assert life.exitcode == 0
        self.check()

    def check(self):
        """Whatever was served is archived, and a restart has the last model that was taken."""
        with closing(sqlite3.connect(self.archive.path)) as db:
            assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        taken = [each.model_id for each in self.archive.retrainings(self.base_id) if each.folder]
        models = [self.base_id, *taken]
        stored = self.archive.forecasts(self.keys["site"])
        for issue_time, model_id, total in self.served:
            rows = stored[stored["issue_time"] == issue_time]
            assert set(rows["model_id"]) == {model_id} and model_id in models
            assert abs(rows["forecast"].sum() - total) <= 1e-5 * total
        service, clock = self.service()
        assert "model" not in problems(service, self.keys["site"])
        assert service.forecaster_for(self.keys["site"]).provenance.id == models[-1]
        if len(stored):
            assert service.states[self.keys["site"]].forecast.issue_time == clock.time

    def _live(self, pipe):
        service, clock = self.service()
        while True:
            clock.time += STEP
            service._issue_due_forecasts()
            forecast = service.states[self.keys["site"]].forecast
            line = [str(forecast.issue_time), forecast.model_id, forecast.table["forecast"].sum()]
            os.write(pipe, f"{json.dumps(line)}\n".encode())
            service.retrainer.tick(clock())

    def _starve(self):
        (service, clock), site = self.service(), self.keys["site"]
        retrainer, (_, hard) = service.retrainer, resource.getrlimit(resource.RLIMIT_FSIZE)
        retrainer._launch = _as_a_process(retrainer._launch)
        times = []

        def issue(step):
            clock.time += step
            service.tick()
            state = service.states[site]
            assert service.staleness(state) is None
            times.append(state.forecast.issue_time)
            return "archive" in problems(service, site)

        model = retrainer.forecaster_for(site)
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, hard))
        assert issue(2 * pd.Timedelta(RETRAIN_EVERY))
        assert retrainer.forecaster_for(site) is model
        assert retrainer.last(site, clock()).outcome == "failed"
        resource.setrlimit(resource.RLIMIT_FSIZE, (self.archive.path.stat().st_size, hard))
        assert any(issue(pd.Timedelta("1h")) for _ in range(20))
        assert self.archive.latest(site).issue_time < times[-1]
        resource.setrlimit(resource.RLIMIT_FSIZE, (hard, hard))
        assert not issue(pd.Timedelta("1h"))
        assert set(times) <= set(self.archive.forecasts(site)["issue_time"])

    def _models(self):
        """The retrainings' folders in which a model is saved, or is being saved."""
        return {path.parent.name for path in self.archive.models.glob("*/*/model")}


def _await(happened):
    deadline = time.monotonic() + MAX_WAIT
    while not happened():
        assert time.monotonic() < deadline
        time.sleep(0.0005)


def _as_a_process(launch):
    """An error ends the retraining, as it would end its process, and not the service."""

    def run(order):
        with suppress(Exception):
            launch(order)

    return run
