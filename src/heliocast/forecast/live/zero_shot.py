"""The shipped model as an engine for a new site, with no training."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, format_duration
from heliocast.core.source import Source
from heliocast.data.load import load_measurements
from heliocast.data.measurements import Measurements
from heliocast.features.task import parse_task
from heliocast.forecast.engine import Engine
from heliocast.models.pretrained import LAYOUT, STEPS, Pretrained, output_mix, require_step, shipped

SETTINGS = {"kind": "pretrained", "epochs": 0, "batch_size": 1, "learning_rate": 1.0, **LAYOUT}
KEPT = 30 * DAY  # more than the network and the flags look back


def read_new_site(
    source: Source, frame: pd.DataFrame | None, at: pd.Timestamp | None
) -> Measurements:
    """The latest data, at `data.step` or else at the finest shipped step that they can fill."""
    measurements = load_measurements(source, frame, live=True, until=at, keep=KEPT)
    fitting = [step for step in STEPS if not step % measurements.step]
    if source.step is None and fitting and fitting[0] != measurements.step:
        return read_new_site(replace(source, step=format_duration(fitting[0])), frame, at)
    return measurements


def shipped_engine(measurements: Measurements, keys: Mapping[str, Any]) -> Engine:
    """Climatology and CLIPER, too, come from the stations that the network learned from."""
    require_step(measurements.step)
    task = parse_task(keys, [measurements])
    engine = Engine(
        run="pretrained",
        model="pretrained",
        settings=SETTINGS,
        task=task,
        seed=0,
        stations=[measurements.station],
    )
    arrays = shipped(task)
    mean = arrays["climate"][0]
    for pipeline in engine.pipelines():
        pipeline.preprocessor.state = {"mean_value": mean, "mean_index": mean}
        pipeline.state = {"fitted": np.array([True])}
        if isinstance(model := pipeline.models[0], Pretrained):
            model.take_shipped_weights()
    engine.climatology.models[0].state = {"outputs": (output_mix(task) @ arrays["climate"])[None]}
    engine.reference.models[0].state = {"mean": mean[None], "gain": arrays["gain"][None]}
    return engine
