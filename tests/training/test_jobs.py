"""`jobs`, the cap on an epoch's examples, and refits that go on from the validated fit."""

import logging
import os
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
from fleets import meters, write_fleet
from layouts import LYON, MUNICH, Layout
from lightning import Callback
from runs import QUICK, train
from synthetic import site_keys, weather

import heliocast
from heliocast.core import workers
from heliocast.core.errors import HeliocastError
from heliocast.core.workers import Workers, in_background
from heliocast.features import batch, context, timeline
from heliocast.training import backtest


def test_workers_give_the_same_forecasts_curves_and_log(tmp_path):
    table = write_fleet(tmp_path, dict(list(meters(days=24).items())[:2]))
    members = [{"model": "mlp", "epochs": 2}, {"model": "ar", "strategy": "per_lead"}]
    settings = QUICK | {"model.members": members, "quantiles": [0.1, 0.9], "logger": "csv"}
    forecasts, curves, logs = [], [], []
    for jobs in (1, 2):
        folder = tmp_path / f"jobs{jobs}"
        keys = settings | {"jobs": jobs}
        run = heliocast.train(model="blend", settings=keys, sites=table, folder=folder)
        forecasts.append(run.forecasts)
        curves.append(pd.read_csv(next(folder.glob("curves/**/metrics.csv"))))
        logs.append((folder / "train.log").read_text())
    pd.testing.assert_frame_equal(*forecasts, check_exact=True)
    pd.testing.assert_frame_equal(*curves, check_like=True)
    assert "8 tasks go to 2 workers" in logs[1] and "workers" not in logs[0]
    assert "is kept" in logs[1]


@pytest.fixture
def processes_used(monkeypatch):
    """Gives the processes that 9 tasks of so many seconds go to, on a machine of 4 cores."""

    def used(seconds, idle=4):
        sent = []
        clock = iter(np.arange(100) * seconds)
        monkeypatch.setattr(time, "process_time", lambda: next(clock))
        monkeypatch.setattr(workers, "cpu_count", lambda: 4)
        percent = [0] * idle + [100] * (4 - idle)
        monkeypatch.setattr(workers.psutil, "cpu_percent", lambda *_, **__: percent)
        monkeypatch.setattr(workers, "_run_in_workers", lambda _, n, __: sent.append(n) or [])
        list(Workers(None).run([os.getpid] * 9))
        return max(sent, default=1)

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return used


def test_by_default_only_long_work_takes_cores_and_only_idle_ones(processes_used, monkeypatch):
    assert processes_used(seconds=5) == 4
    assert processes_used(seconds=0.1) == 1
    assert processes_used(seconds=5, idle=2) == 2
    assert processes_used(seconds=5, idle=0) == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # as a parallel sweep's launcher does
    assert processes_used(seconds=5) == 1


def test_calls_in_the_background_keep_their_order_and_their_errors(monkeypatch):
    monkeypatch.setattr(workers, "_allowed_cores", lambda: 2)
    inverses = []
    background = in_background(lambda number: inverses.append(1 / number), jobs=None)
    with pytest.raises(ZeroDivisionError), background as call:
        for number in (1, 2, 4, 0):
            call(number)
    assert inverses == [1, 0.5, 0.25]


def test_a_worker_that_dies_is_explained():
    with pytest.raises(HeliocastError, match="jobs=1"):
        list(Workers(2).run([partial(os._exit, 1)] * 2))


@pytest.mark.parametrize("jobs", [0, -1, 1.5, "all"])
def test_jobs_is_a_count(jobs, tmp_path):
    with pytest.raises(HeliocastError, match="jobs"):
        train(tmp_path, weather(), jobs=jobs)


class Watcher(Callback):
    """Notes the first weights and the examples of each epoch, for each fit."""

    def __init__(self):
        self.starts, self.ends, self.epochs = [], [], []

    def on_train_start(self, trainer, module):
        self.starts.append(module.network.output.weight.detach().clone())
        self.epochs.append([])

    def on_train_epoch_start(self, trainer, module):
        self.epochs[-1].append([])

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.epochs[-1][-1] += [row.tobytes() for row in batch.inputs.recent.numpy()]

    def on_fit_end(self, trainer, module):
        self.ends.append(module.network.output.weight.detach().clone())


def watched(folder, **settings):
    watcher = Watcher()
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    settings = QUICK | {"trainer.max_epochs": 3} | settings
    heliocast.train(
        weather(), model="mlp", settings=settings, callbacks=[watcher], folder=folder, **site_keys()
    )
    return watcher


def test_each_epoch_draws_its_own_examples_up_to_the_cap(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        first, second, _ = watched(tmp_path, model__max_examples=50, jobs=2).epochs[0]
    assert len(first) == len(second) == 50
    assert set(first) != set(second)
    assert "one at a time despite jobs" in caplog.text


@pytest.mark.parametrize("warm", [True, False])
def test_a_refit_above_the_cap_goes_on_from_the_validated_weights(warm, tmp_path):
    watcher = watched(tmp_path, model__max_examples=200 if warm else None)
    assert watcher.starts[1].equal(watcher.ends[0] if warm else watcher.starts[0])
    assert len(watcher.epochs[1]) == (1 if warm else 3)


def test_a_large_fleet_is_forecast_as_a_small_one_is(tmp_path, monkeypatch):
    table = write_fleet(tmp_path, meters(days=24))
    settings = QUICK | {"horizon": "36h", "issue_every": "5h", "nearby": "50km"}
    run = partial(heliocast.train, model="mlp", settings=settings, sites=table)
    monkeypatch.setattr(batch, "WITHOUT_NEIGHBOURS_EVERY", 10**9)  # it goes by the row's number
    small = run(folder=tmp_path / "small")
    monkeypatch.setattr(timeline, "BLOCK_ROWS", 1)
    for module in (timeline, context, backtest):
        monkeypatch.setattr(module, "LARGE_ROWS", 1)
    large = run(folder=tmp_path / "large")
    pd.testing.assert_frame_equal(large.forecasts, small.forecasts, rtol=1e-3, atol=0.02)
    pd.testing.assert_frame_equal(large.totals, small.totals, rtol=1e-3, atol=0.02)


def test_a_fleet_with_weather_runs_is_forecast_whatever_its_blocks(tmp_path, monkeypatch):
    layout = Layout((MUNICH, LYON), settings={"data.nwp_delay": "5h"})
    whole = layout.train(tmp_path / "whole", "mlp")
    monkeypatch.setattr(timeline, "BLOCK_ROWS", 1)
    in_blocks = layout.train(tmp_path / "blocks", "mlp")
    pd.testing.assert_frame_equal(in_blocks.forecasts, whole.forecasts, atol=1e-2)
