"""Whole-process times and the fit's overhead on bon, each as a ratio within this run."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import torch
from benchmarks import common
from benchmarks.common import command, seconds, side_by_side
from benchmarks.surfrad import backtest, figure, words

import heliocast
from heliocast.training.datamodule import Samples, ShuffledLoader
from heliocast.training.trainers import Trainers

PEAK = "import resource; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"


def importing(modules: str) -> object:
    return lambda: command(sys.executable, "-c", f"import {modules}")


def peak_megabytes(*arguments: str) -> float:
    run = f"import subprocess as s; s.run({[sys.executable, '-m', 'heliocast', *arguments]})"
    return int(command(sys.executable, "-c", f"{run}; {PEAK}").split()[-1]) / 1000


def bare_loop(network, samples: list, epochs: int) -> None:
    """The same module, optimiser and loss, on batches that are already in memory."""
    module = network.build(network.shape).train()
    optimizer = torch.optim.AdamW(module.parameters(), network.learning_rate, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.008, epochs * len(samples))
    weights = torch.arange(1.0, network.task.leads + 1) ** -0.5
    for inputs, target, scale in samples * epochs:
        optimizer.zero_grad()
        (((module(inputs)[..., 0] - target) * scale).square() * weights).mean().backward()
        optimizer.step()
        schedule.step()


def fit_overhead(shared: Path) -> float:
    """The final fit of the default run, through Lightning and with its batches gathered anew."""
    descend, ratios = Trainers.descend, []

    def timed(trainers, network, train, validation, tag, epochs):
        if validation is None:
            samples = Samples(network, train, train)
            one_process = type("Alone", (), {"world_size": 1, "global_rank": 0, "current_epoch": 0})
            size = network.batch_size_for(len(train))
            batches = list(ShuffledLoader(samples, size, 0, one_process))
            ours, bare = side_by_side(
                lambda: descend(trainers, network, train, None, tag, epochs),
                lambda: bare_loop(network, batches, epochs),
                repeats=21,
            )
            ratios.append(ours / bare)
        return descend(trainers, network, train, validation, tag, epochs)

    with patch.object(Trainers, "descend", timed):
        table = shared / "data/surfrad/sites.csv"
        backtest("lstm", {"split.test_start": "2024-01-01"}, sites=table, site="bon")
    return ratios[0]


def run(shared: Path) -> list[dict]:
    with TemporaryDirectory() as folder:
        train = ["train", "model=lstm", *words(shared, "bon"), f"hydra.run.dir={folder}"]
        whole, imports = side_by_side(
            lambda: common.heliocast(*train), importing("torch, lightning, pvlib")
        )
        memory = peak_megabytes(*train)
        file = shared / "data/surfrad/bon_15min_qc.csv"
        predict = ["predict", f"run={folder}", f"data.path={file}", f"out={folder}/f.csv"]
        cold, fewer = side_by_side(lambda: common.heliocast(*predict), importing("torch, pvlib"))
        forecaster = heliocast.load(folder)
    history = heliocast.read(sites=shared / "data/surfrad/sites.csv", site="bon")
    month, at = history[-30 * 96 :].copy(), "2024-12-31T17:00Z"
    seconds(lambda: forecaster.forecast(month, at=at))
    long, short = side_by_side(
        lambda: forecaster.forecast(history, at=at),
        lambda: forecaster.forecast(month, at=at),
        repeats=21,
    )
    return [
        figure(f"LSTM run over imports ({whole:.1f} s)", whole / imports, "at most 3.5"),
        figure("LSTM run, peak memory (MB)", memory, "under 1000"),
        figure("LSTM fit over a bare torch loop", fit_overhead(shared), "at most 1.5"),
        figure(f"Cold predict over imports ({cold:.1f} s)", cold / fewer, "at most 1.6"),
        figure(f"Forecast from two years over one month ({long * 1000:.0f} ms)", long / short, "1"),
    ]
