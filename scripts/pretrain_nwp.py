"""The weights with which `model=pretrained` corrects a weather forecast, from HRES up to 2019.

There is one provider and seven good pyranometers to learn from, so the examples come from many
variants of each station: with another provider's faults, another sensor, or a plant in its place.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter
from scipy.special import expit, logit

from heliocast.core.clock import DAY, HOUR, Period
from heliocast.core.plant import Plant
from heliocast.core.target import POWER, peak_of
from heliocast.data.plant.curve import SHADOWLESS_INDEX
from heliocast.data.plant.physics import ac_power, sky_over
from heliocast.data.reader import Reader
from heliocast.data.site_data import SiteData, Window
from heliocast.data.sources import resolve_sources
from heliocast.features.batch import Batch, make_batch
from heliocast.features.known_ahead import sun_and_calendar
from heliocast.features.preprocessor import CommonKeys, FeatureStore, Preprocessor
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline, build_timeline
from heliocast.features.track_record import record_history
from heliocast.forecast.totals import add_up
from heliocast.models.network import WEIGHTS
from heliocast.models.pretrained import LAYOUT, LEVELS, Correction, lead_features

END = pd.Timestamp("2020-01-01T00:00Z")
TASK = Task(step_seconds=3600, leads=48, quantiles=LEVELS, nwp=True)
SENSORS, PLANTS = 30, 4  # variants of each station
PLANT_DAYS = 400  # a plant's curve is slow to learn, so each has only a part of the years
EXAMPLES = 4000  # of a sensor; a plant gives twice as many
STEPS = np.array([1, 1, 2, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 24, 28, 34, 40, 48])
KEPT_WITHOUT_RUN = 0.25
DAYS_OF_TOTALS = 20  # issue times of each variant
EPOCHS, BATCH_SIZE, LEARNING_RATE, WEIGHT_DECAY = 6, 1024, 0.006, 0.15
PINBALL_WEIGHT = 2.0


class Examples(NamedTuple):
    features: np.ndarray
    target: np.ndarray
    clear_sky: np.ndarray
    end: np.ndarray


def clear_sky(station: SiteData) -> pd.Series:
    """By the end of each interval."""
    rows = pd.RangeIndex(len(station.table))
    sun = sun_and_calendar(station.site, station.grid, rows, "ineichen")
    return pd.Series(sun["clear_ghi"], station.table["end"])


def other_provider(station: SiteData, rng: np.random.Generator) -> SiteData:
    """Forecasts that are noisier, surer of themselves, biased, or a little better."""
    runs, table = station.nwp, station.table.set_index("end")
    clear = clear_sky(station).reindex(runs["end"]).to_numpy().clip(1)
    ghi = runs["ghi"].to_numpy().clip(0)
    top = np.maximum(1.05 * clear, 1.03 * ghi)
    noise = lfilter([0.5], [1, -0.87], rng.normal(size=len(ghi)))
    faults = rng.choice([0, 1], p=[0.45, 0.55])
    contrast, bias = 1 + faults * rng.uniform(-0.1, 0.7), faults * rng.normal(0.1, 0.5)
    clearness = logit((ghi / top).clip(0.02, 0.98))
    clearness = 0.5 + contrast * (clearness - 0.5) + bias + faults * rng.uniform(0, 1.6) * noise
    changed = np.where(ghi > 0, top * expit(clearness), 0) * rng.lognormal(0, 0.05)
    # A run that is hours old, not a day, knows some of what is to come.
    insight = rng.choice([0, 0.1, 0.2], p=[0.7, 0.2, 0.1])
    changed += insight * np.nan_to_num(table["value"].reindex(runs["end"]).to_numpy() - changed)
    return replace(station, nwp=runs[["issue_time", "available_time", "end"]].assign(ghi=changed))


def other_sensor(station: SiteData, rng: np.random.Generator) -> SiteData:
    """With another gain, and perhaps a wrong clock, a lean to the east or west, or a shadow."""
    late, leaning, shaded = rng.random(3) < (0.4, 0.3, 0.25)
    offset = late * rng.uniform(-1 / 3, 1 / 3)  # hours
    values = station.table[["value", "observed"]]
    values = values + abs(offset) * (values.shift(1 if offset > 0 else -1) - values)
    hour = (station.table["end"].dt.hour.to_numpy() - 0.5 + station.site.longitude / 15) % 24
    lean = leaning * rng.normal(0, 0.04) * (hour - 12)
    shadow = shaded * rng.uniform(0, 0.5) * np.exp(-((hour - rng.uniform(7, 17)) ** 2))
    # Both act on the direct light alone.
    clear = clear_sky(station).to_numpy().clip(1)
    direct = (values - SHADOWLESS_INDEX * clear[:, None]).clip(0) / (1 - SHADOWLESS_INDEX)
    values = (values + direct * (lean - shadow)[:, None]) * rng.lognormal(0, 0.05)
    return replace(station, table=station.table.assign(**values))


def plant(station: SiteData, rng: np.random.Generator) -> SiteData:
    """The power of a plane under the station's sky, whose keys the forecast is not told."""
    first = 24 * rng.integers(len(station.table) // 24 - PLANT_DAYS)
    table = station.table[first : first + 24 * PLANT_DAYS].reset_index(drop=True)
    tilt, azimuth, limit = rng.uniform(5, 45), rng.normal(180, 35), rng.uniform(0.7, 1.1)
    sky = sky_over(station.site, pd.DatetimeIndex(table["start"]), pd.DatetimeIndex(table["end"]))
    keys = Plant(kwp=(1.0,), tilt=(tilt,), azimuth=(azimuth,), inverter_kw=limit)
    power = ac_power(keys, sky, table[["value", "observed"]].to_numpy().T)
    power *= rng.lognormal(0, 0.04, len(table))  # what the chain leaves out
    target = replace(POWER, peak=peak_of(power[0]) * rng.lognormal(0, 0.1))
    table = table.assign(value=power[0], observed=power[1], metered=power[0])
    return replace(station, table=table, target=target)


def just_started(timeline: Timeline, rng: np.random.Generator) -> Timeline:
    """As a logger that starts anew every five weeks, with targets only while it runs."""
    day = (np.arange(len(timeline)) * (HOUR / DAY) + rng.uniform(0, 36)) % 36.3
    days = rng.uniform(2, 6)
    return replace(
        timeline,
        measured=np.where((day < days) | timeline.dark, timeline.measured, np.nan),
        observed=np.where(day < days + 1, timeline.observed, np.nan),
    )


def variants(station: SiteData, rng: np.random.Generator) -> Iterator[Timeline]:
    for number in range(SENSORS + PLANTS):
        site = other_sensor(other_provider(station, rng), rng)
        site = plant(site, rng) if number >= SENSORS else site
        period = Period(site.table["end"].iloc[0], site.table["end"].iloc[-1])
        timeline = build_timeline(site, period, record_history(TASK), TASK)
        yield just_started(timeline, rng) if number < SENSORS / 5 else timeline


def batch_of(timeline: Timeline, rows: np.ndarray, steps: np.ndarray) -> Batch:
    preprocessor = Preprocessor(CommonKeys(**LAYOUT), TASK, 1, [steps], stepwise=False)
    preprocessor.fit(timeline)
    return make_batch(preprocessor.view(FeatureStore(timeline, TASK)), rows, steps, fitting=True)


def issue_rows(timeline: Timeline, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(np.flatnonzero(timeline.covered & np.isfinite(timeline.observed)), count)


def with_less_known(batch: Batch, rng: np.random.Generator) -> np.ndarray:
    """The features, for some issue times as with no sensor, or with no archive of runs."""
    features = lead_features(batch, TASK)
    names = np.array(features.names)
    errors = np.array(["error" in name for name in names])
    recent = np.array([name.endswith(("1h", "3h")) for name in names])
    sensor = np.array([name.startswith(("index", "usual", "next")) for name in names]) | errors
    unknown = np.array([np.zeros_like(errors), errors & ~recent, errors, sensor])
    case = rng.choice(4, len(batch), p=[0.7, 0.05, 0.13, 0.12])
    if batch.is_power:  # a plant's curve comes from its meter, so it has one
        case = case.clip(max=2)
    return features.values * ~unknown[case, None]


def examples(timeline: Timeline, rng: np.random.Generator) -> Examples:
    count = EXAMPLES * (1 + timeline.is_power)
    batch = batch_of(timeline, issue_rows(timeline, count // 4, rng), STEPS)
    wanted = (batch.nwp["missing"] == 0) | (rng.random(batch.target.shape) < KEPT_WITHOUT_RUN)
    chosen = tuple(rng.permutation(np.argwhere(batch.target_mask & wanted))[:count].T)
    arrays = with_less_known(batch, rng), batch.target, batch.scale, timeline.end[batch.future_rows]
    return Examples(*(array[chosen] for array in arrays))


def fit(data: Examples, seed: int = 0) -> Correction:
    """Squared error for the mean and the pinball loss for the quantiles, as of irradiance."""
    torch.manual_seed(seed)
    features, target, scale = (torch.tensor(each, dtype=torch.float32) for each in data[:3])
    scale, levels = scale / scale.square().mean().sqrt(), torch.tensor(LEVELS)
    network = Correction(features.shape[1], 1 + len(LEVELS))
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    steps = EPOCHS * -(-len(target) // BATCH_SIZE)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, steps)
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(target)).split(BATCH_SIZE):
            errors = (target[rows, None] - network(features[rows])) * scale[rows, None]
            below = errors[:, 1:]
            pinball = (below * (levels - (below < 0).float())).mean()
            optimizer.zero_grad()
            (errors[:, 0].square().mean() + PINBALL_WEIGHT * pinball).backward()
            optimizer.step()
            schedule.step()
    return network.eval().requires_grad_(False)


def daily_totals(network: Correction, timeline: Timeline, rng: np.random.Generator) -> np.ndarray:
    """Rows of: days ahead, then as shares of the clear sky to come, the outcome and the outputs."""
    rows = issue_rows(timeline, DAYS_OF_TOTALS, rng)
    batch = batch_of(timeline, rows, TASK.steps)
    outputs = batch.untransform(network(torch.from_numpy(with_less_known(batch, rng))).numpy())
    outputs[np.isnan(batch.raw_nwp)] = np.nan
    no_climate = np.zeros((timeline.site.max() + 1, outputs.shape[-1]))
    totals = add_up(timeline, TASK, rows, outputs.clip(0), no_climate)
    totals = totals[(totals.clear_sky > 100) & (totals.missed_hours == 0)]
    to_come = np.column_stack([totals.observed, totals.outputs]) - totals.measured[:, None]
    table = np.column_stack([totals.days_ahead, to_come / totals.clear_sky[:, None]])
    return table[np.isfinite(table).all(axis=1)]


def load_variants(table: Path, rng: np.random.Generator) -> list[Timeline]:
    stations = [Reader(each).read(Window(until=END)) for each in resolve_sources({"sites": table})]
    return [timeline for station in stations for timeline in variants(station, rng)]


def all_examples(timelines: list[Timeline], rng: np.random.Generator) -> Examples:
    return Examples(*map(np.concatenate, zip(*(examples(t, rng) for t in timelines), strict=True)))


def to_ship(
    network: Correction, timelines: list[Timeline], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    totals = np.vstack([daily_totals(network, timeline, rng) for timeline in timelines])
    weights = {WEIGHTS + name: each.numpy() for name, each in network.state_dict().items()}
    return weights | {"totals": totals.astype(np.float16)}


def pretrain_nwp(table: Path) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    timelines = load_variants(table, rng)
    return to_ship(fit(all_examples(timelines, rng)), timelines, rng)
