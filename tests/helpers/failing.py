"""Plants' meters, and the ways in which a sensor fails."""

import numpy as np
import pandas as pd
from pvlib import irradiance, tracking
from synthetic import MUNICH

from heliocast.core.sun import solar_position


def on_plane(frame, tilt=30, azimuth=180, site=MUNICH, shaded_until=0):
    """The irradiance on a plane, or with `tilt=None` a tracker, in shade up to a sun's azimuth."""
    middles = pd.DatetimeIndex(frame["time"] - frame["time"].diff().min() / 2)
    sun = solar_position(site, middles)
    zenith, bearing, ghi = sun["zenith"].to_numpy(), sun["azimuth"].to_numpy(), frame["ghi"].values
    if tilt is None:
        turned = tracking.singleaxis(zenith, bearing, max_angle=60, backtrack=False)
        tilt, azimuth = (np.nan_to_num(turned[f"surface_{n}"]) for n in ("tilt", "azimuth"))
    parts = irradiance.erbs(ghi, zenith, middles.day_of_year.to_numpy())
    beam = parts["dni"] * (bearing > shaded_until)
    plane = irradiance.get_total_irradiance(tilt, azimuth, zenith, bearing, beam, ghi, parts["dhi"])
    return plane["poa_global"]


def meter(frame, limit=np.inf, **plane):
    """Columns `time` and `power`, in kW, of a plant of 4 kW whose inverter needs some light."""
    power = (4e-3 * on_plane(frame, **plane) - 0.02).clip(0, limit)
    return pd.DataFrame({"time": frame["time"], "power": power.round(3)})


def failed(frame, fault, first, last=None):
    """`frame` with the fault in its second column after `first`, and up to `last` if given."""
    column, time = frame.columns[1], frame["time"]
    values, span = frame[column], (time > first) & (time <= (last or time.max()))
    noise = values.max() * np.random.default_rng(0).normal(size=len(frame))
    per_hour = pd.Timedelta("1h") // time.diff().min()
    faults = {
        "dead": lambda: 0.001 * noise,
        "stuck": lambda: values[span].iloc[0],
        "noisy": lambda: values + 0.03 * noise,
        "line": lambda: values.mask(span).interpolate(),
        "late": lambda: values.shift(per_hour, fill_value=0),
        "early": lambda: values.shift(-3 * per_hour, fill_value=0),
        "tilted": lambda: on_plane(frame, 35, 100),
    }
    faulty = faults[fault]() if fault in faults else fault * values
    return frame.assign(**{column: values.mask(span, faulty)})
