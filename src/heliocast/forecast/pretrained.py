"""The pretrained model at a new site: the data that it needs, and its untrained engine."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, format_duration, parse_at
from heliocast.core.errors import HeliocastError
from heliocast.data.plant.history import CURVE_MEMORY
from heliocast.data.reader import Reader
from heliocast.data.site_data import FLAG_MEMORY, SiteData, Window
from heliocast.data.tables.table import NoRowsError
from heliocast.data.weather.runs import no_runs
from heliocast.features.task import TOMORROW, Task, parse_task
from heliocast.forecast.calibration import HeldOut
from heliocast.forecast.engine import Engine
from heliocast.forecast.storage import ID_DIGITS
from heliocast.forecast.totals import days_reached
from heliocast.models.pretrained import (
    LAYOUT,
    LEARNED_HORIZON,
    NWP,
    STEPS,
    Pretrained,
    nwp_output_mix,
    output_mix,
    past_only_arrays,
    past_only_step,
    require_step,
    shipped,
)

NETWORK_MEMORY = 30 * DAY  # as far as the shipped networks look back
# A plant's clear-sky curve for an interval is made a whole horizon earlier, so more data is read.
CURVE_MARGIN = 9 * DAY
SETTINGS = {"kind": "pretrained", "epochs": 0, "batch_size": 1, "learning_rate": 1.0, **LAYOUT}


def read_latest(
    reader: Reader, at: str | pd.Timestamp | None
) -> tuple[SiteData, pd.Timestamp | None]:
    """The latest measurements, and `at` as an instant. With weather forecasts it can do without."""
    if reader.has_weather and not reader.has_measurements:
        return _without_measurements(reader, at)
    reader = reader.with_keys(past=None)  # the networks know no further columns
    try:
        # Only the file may say which zone `at` is in, and whether this is a plant.
        data = _read_at_shipped_step(reader, None, NETWORK_MEMORY)
        instant = parse_at(at, data.site.local_timezone)
        keep = NETWORK_MEMORY
        if reader.has_weather:  # the checks on a month of errors look back further still
            keep += FLAG_MEMORY + data.delay
        if data.target.is_power:
            keep += CURVE_MEMORY + CURVE_MARGIN
        if instant is not None or keep > NETWORK_MEMORY:
            data = _read_at_shipped_step(reader, instant, keep)
    except NoRowsError:  # as when a log has just been started
        if not reader.has_weather:
            raise
        return _without_measurements(reader, at)
    return data, instant


def read_history(reader: Reader, window: Window) -> SiteData:
    """The site's measurements and weather forecasts, at the step of its live forecasts."""
    reader = reader.with_keys(past=None)
    step = _read_at_shipped_step(reader, window.until, NETWORK_MEMORY).step
    return reader.with_keys(step=format_duration(step)).read(window)


def engine_for(
    reader: Reader, data: SiteData, at: pd.Timestamp | None, task_keys: Mapping[str, Any]
) -> Engine:
    """The engine for a live forecast at `at`. `task_keys` are as in `shipped_engine`."""
    keys = dict(task_keys)
    if str(keys["horizon"]).lower() == TOMORROW and keys.get("issue_at") is None:
        issue_time = at or data.table["end"].iloc[-1] + data.delay
        keys["issue_at"] = f"{issue_time.tz_convert(data.site.local_timezone):%H:%M}"
    if reader.has_weather:  # the runs themselves are read once the issue time is known
        data = replace(data, nwp=no_runs())
    engine = shipped_engine(data, keys)
    if not reader.has_measurements:
        engine.fades = False  # so that missing measurements are not marked as a fallback
    return engine


def shipped_engine(data: SiteData, keys: Mapping[str, Any]) -> Engine:
    """An engine for this site, with the shipped weights in place of a fit.

    Its climatology and its CLIPER, too, come from the stations that the network learned from.

    Args:
        keys: `horizon`, `quantiles` and `issue_at`, as in training.
    """
    require_step(data.step, data.nwp is not None)
    task = parse_task(keys, [data])
    engine = Engine(
        run="pretrained",
        model="pretrained",
        settings=SETTINGS,
        task=task,
        seed=0,
        stations=[data.station],
    )
    [pipeline] = engine.method.pipelines()
    [network] = pipeline.models
    assert isinstance(network, Pretrained)
    network.take_shipped_weights()
    engine.provenance.id = _model_id(network, data)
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


def _model_id(network: Pretrained, data: SiteData) -> str:
    """A hash of the weights and their task. An archive tells forecasts apart by it."""
    task = network.task
    leads = TOMORROW if task.tomorrow else task.leads
    digest = hashlib.sha256(f"{task.step_seconds} {leads} {data.target.unit}".encode())
    for weights in network.state.values():
        digest.update(weights.tobytes())
    return digest.hexdigest()[:ID_DIGITS]


def _persistence_gain(task: Task, shipped_gain: np.ndarray) -> np.ndarray:
    """CLIPER's gain at lead zero and at each lead. Past the shipped leads it runs down to zero."""
    hours = np.arange(len(shipped_gain)) * (past_only_step(task) / HOUR)
    wanted = np.r_[0, task.steps] * (task.step / HOUR)
    return np.interp(wanted, [*hours, LEARNED_HORIZON / HOUR], [*shipped_gain, 0])


def _calibrate_totals(engine: Engine) -> None:
    """Calibrate daily totals on the shipped days, for the quantiles that are asked for.

    Each of those days is a row: the days ahead, the observed total, and then the outputs.
    """
    if not (task := engine.task).quantiles:
        return
    days = shipped(NWP)["totals"].astype(float)
    count = len(days)
    long_ago = pd.Timestamp(0).to_datetime64()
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


def _read_at_shipped_step(reader: Reader, at: pd.Timestamp | None, keep: pd.Timedelta) -> SiteData:
    """At `data.step`, or else at the finest step with shipped weights that the data can fill."""
    window = Window(live=True, until=at, keep=keep)
    data = reader.read(window, weather=False)
    fillable = [step for step in STEPS if not step % data.step]
    if reader.source.step is None and fillable and fillable[0] != data.step:
        return reader.with_keys(step=format_duration(fillable[0])).read(window, weather=False)
    return data


def _without_measurements(
    reader: Reader, at: str | pd.Timestamp | None
) -> tuple[SiteData, pd.Timestamp]:
    """A site of which only the place is known, and `at`, which is now unless it is given.

    Without a meter's first rows the plant's size is unknown, so the target is GHI.
    """
    if reader.source.power and not reader.has_measurements:
        raise HeliocastError(
            "data.power names a meter's column, but no data.path names its file. Give that, or "
            "leave data.power out and describe the plant with pv.kwp, pv.tilt and pv.azimuth."
        )
    instant = parse_at(at or "now", reader.locate().local_timezone)
    assert instant is not None
    return reader.nothing_measured(instant), instant
