"""neuralforecast on a fleet, set up as for bon. For the peers' environment: SITES START OUT.

One MLP of 64 units learns all the farms, with its default training and the squared error. The
target is the power over a clear-sky curve that is learned from each meter's earlier days. The
night, gaps, spikes and stuck values are masked, and the sun and the curve are future inputs.
"""

import gc
import sys
from pathlib import Path

STEP = "10min"
STEPS_A_DAY = 144
LEADS = 18
WINDOW = 48  # steps, as for bon
CURVE_DAYS = 56
CURVE_HALF_LIFE_DAYS = 14
CURVE_QUANTILE = 0.9
CURVE_SMOOTHING_STEPS = 2
STUCK_STEPS = 6


def clear_sky_power(power, clear_ghi):
    """Clear-sky GHI, times a high quantile of power over it at that time on earlier days."""
    import numpy as np
    from scipy.ndimage import gaussian_filter1d

    ratio = (power / clear_ghi.where(clear_ghi > 10)).to_numpy().reshape(-1, STEPS_A_DAY)
    padded = np.vstack([np.full((CURVE_DAYS, STEPS_A_DAY), np.nan), ratio[:-1]])
    earlier = np.lib.stride_tricks.sliding_window_view(padded, CURVE_DAYS, axis=0)
    order = earlier.argsort(axis=2)
    ordered = np.take_along_axis(earlier, order, axis=2)
    weights = 0.5 ** (np.arange(CURVE_DAYS)[::-1] / CURVE_HALF_LIFE_DAYS)
    cumulative = (weights[order] * np.isfinite(ordered)).cumsum(axis=2)
    rank = (cumulative < CURVE_QUANTILE * cumulative[..., -1:]).sum(axis=2, keepdims=True)
    gain = np.take_along_axis(ordered, rank, axis=2)[..., 0]
    total = gaussian_filter1d(np.nan_to_num(gain), CURVE_SMOOTHING_STEPS)
    known = gaussian_filter1d(np.isfinite(gain) * 1.0, CURVE_SMOOTHING_STEPS)
    return clear_ghi * (total / known.clip(1e-6)).ravel()


def farm_rows(site, power, test_start):
    """One farm's rows for neuralforecast. `power` is in kW, on whole local days."""
    import numpy as np
    import pandas as pd
    from pvlib.location import Location

    place = Location(site.latitude, site.longitude, altitude=site.altitude)
    middles = power.index - pd.Timedelta(STEP) / 2
    sun = place.get_solarposition(middles, method="ephemeris")
    clear_ghi = place.get_clearsky(middles, solar_position=sun)["ghi"].set_axis(power.index)
    zenith = sun["zenith"].set_axis(power.index)

    peak = power[:test_start].quantile(0.999)
    is_stuck = power.diff().abs().rolling(STUCK_STEPS).sum() == 0
    power = power.where(power.between(0, 2 * peak) & ~is_stuck)
    curve = clear_sky_power(power, clear_ghi)
    index = (power / curve).clip(0, 2).where((zenith < 85) & (curve > 0.01 * peak))
    columns = {
        "unique_id": site.name,
        "ds": power.index.tz_convert(None),
        "y": index.ffill().fillna(0.7),
        "available_mask": index.notna().astype(float),
        "clear_sky": curve / peak,
        "sun_height": np.cos(np.radians(zenith)).clip(0),
        "curve": curve,
    }
    return pd.DataFrame(columns)


def forecast(site_table: str, start: str, out: str) -> None:
    gc.disable()  # during the imports, whose objects are then frozen, as our command does
    import pandas as pd
    import pvlib  # noqa: F401
    from neuralforecast import NeuralForecast
    from neuralforecast.losses.pytorch import MSE
    from neuralforecast.models import MLP

    gc.freeze()
    gc.enable()
    sites = pd.read_csv(site_table)
    files = [Path(site_table).parent / path for path in sites["path"]]
    meters = [pd.read_csv(file, parse_dates=["time"], index_col="time")["power"] for file in files]
    zone = sites["local_timezone"][0]
    first = min(meter.index[0] for meter in meters).tz_convert(zone).floor("D")
    last = max(meter.index[-1] for meter in meters).tz_convert(zone).ceil("D")
    ends = pd.date_range(first, last, freq=STEP, inclusive="right").tz_convert("UTC")
    test_start = pd.Timestamp(start, tz=zone).tz_convert("UTC")
    farms = [
        farm_rows(site, meter.reindex(ends), test_start)
        for site, meter in zip(sites.itertuples(), meters, strict=True)
    ]
    data = pd.concat(farms, ignore_index=True)

    model = MLP(
        h=LEADS,
        input_size=WINDOW,
        hidden_size=64,
        loss=MSE(),
        futr_exog_list=["clear_sky", "sun_height"],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    peer = NeuralForecast([model], freq=STEP)
    test_size = int((ends > test_start).sum())
    table = peer.cross_validation(data.drop(columns="curve"), n_windows=None, test_size=test_size)
    farm = pd.Categorical(table["unique_id"], sites["name"])
    curves = data["curve"].to_numpy().reshape(len(sites), -1)
    curve = curves[farm.codes, ends.tz_convert(None).get_indexer(table["ds"])]
    table[["ds", "cutoff"]].assign(site=farm, forecast=table["MLP"].clip(0) * curve).to_parquet(out)


if __name__ == "__main__":
    gc.set_threshold(50_000)  # this too, and freezing at the end
    forecast(*sys.argv[1:])
    gc.freeze()
