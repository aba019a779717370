"""The shipped model as an engine for a new site, with no training."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR
from heliocast.data.site_data import Measurements
from heliocast.features.task import Task, parse_task
from heliocast.forecast.calibration import HeldOut
from heliocast.forecast.engine import Engine
from heliocast.forecast.storage import ID_DIGITS
from heliocast.forecast.totals import days_reached
from heliocast.models.pretrained import (
    LAYOUT,
    NWP,
    NWP_HORIZON,
    Pretrained,
    nwp_output_mix,
    output_mix,
    past_only_arrays,
    past_only_step,
    require_step,
    shipped,
)

SETTINGS = {"kind": "pretrained", "epochs": 0, "batch_size": 1, "learning_rate": 1.0, **LAYOUT}


def shipped_engine(measurements: Measurements, keys: Mapping[str, Any]) -> Engine:
    """Climatology and CLIPER, too, come from the stations that the network learned from.

    Args:
        keys: `horizon`, `quantiles` and `issue_at`, as in training.
    """
    require_step(measurements.step, measurements.nwp is not None)
    task = parse_task(keys, [measurements])
    engine = Engine(
        run="pretrained",
        model="pretrained",
        settings=SETTINGS,
        task=task,
        seed=0,
        stations=[measurements.station],
    )
    [pipeline] = engine.method.pipelines()
    [network] = pipeline.models
    assert isinstance(network, Pretrained)
    network.take_shipped_weights()
    digest = hashlib.sha256(b"".join(each.tobytes() for each in network.state.values()))
    engine.provenance.id = digest.hexdigest()[:ID_DIGITS]
    if task.nwp:
        engine.weather_only = [pipeline]  # it has learned to do without the sensor
        _calibrate_totals(engine)

    arrays = past_only_arrays(task)
    mean = arrays["climate"][0]
    for each in engine.pipelines():
        each.preprocessor.state = {"mean_value": mean, "mean_index": mean}
        each.state = {"fitted": np.array([True])}
    engine.climatology.models[0].state = {"outputs": (output_mix(task) @ arrays["climate"])[None]}
    gain = _persistence_gain(task, arrays["gain"])
    engine.reference.models[0].state = {"mean": mean[None], "gain": gain[None]}
    return engine


def _persistence_gain(task: Task, shipped_gain: np.ndarray) -> np.ndarray:
    """CLIPER's gain at lead zero and at each lead. Past the shipped leads it runs down to zero."""
    hours = np.arange(len(shipped_gain)) * (past_only_step(task) / HOUR)
    wanted = np.r_[0, task.steps] * (task.step / HOUR)
    return np.interp(wanted, [*hours, NWP_HORIZON / HOUR], [*shipped_gain, 0])


def _calibrate_totals(engine: Engine) -> None:
    """On the shipped days, since the shifts depend on which quantiles are asked for."""
    if not (task := engine.task).quantiles:
        return
    days = shipped(NWP)["totals"].astype(float)
    count, long_ago = len(days), pd.Timestamp(0).to_datetime64()
    held_out = HeldOut(
        outputs=days[:, 2:] @ nwp_output_mix(task).T,
        observed=days[:, 1],
        clear_sky=np.ones(count),
        site=np.zeros(count, dtype=int),
        group=days[:, 0].clip(max=1).astype(int),
        end=np.full(count, long_ago),
    )
    engine.method.totals.fit(held_out, long_ago, sites=1, groups=2)
    # Later days are like tomorrow.
    state = engine.method.totals.state
    state["shifts"] = state["shifts"][:, np.arange(days_reached(task)).clip(max=1)]
