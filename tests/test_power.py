import numpy as np
import pandas as pd
import pvlib
import pytest
from synthetic import MUNICH

from heliocast.core.plant import parse_plant
from heliocast.core.sun import sun_table
from heliocast.forecast.live.power import power_columns


def clear_day(step):
    edges = pd.date_range("2023-06-20T22:00Z", "2023-06-21T22:00Z", freq=step)
    ghi = sun_table(MUNICH, edges)["clear_sky"]
    return pd.DataFrame({"start": edges[:-1], "end": edges[1:], "forecast": ghi, "q10": ghi / 2})


def power(step="15min", **plant):
    plant = parse_plant({"kwp": 10, "tilt": 30, "azimuth": 180} | plant)
    return pd.DataFrame(power_columns(plant, MUNICH, clear_day(step)))


def test_it_agrees_with_pvlibs_model_chain():
    day = clear_day("15min")
    middles = pd.DatetimeIndex(day["end"] - pd.Timedelta("7.5min"))
    location = pvlib.location.Location(MUNICH.latitude, MUNICH.longitude, altitude=MUNICH.altitude)
    zenith = location.get_solarposition(middles)["zenith"]
    ghi = day["forecast"].set_axis(middles)
    sky = pvlib.irradiance.erbs(ghi, zenith, middles).assign(ghi=ghi, temp_air=20, wind_speed=1)
    system = pvlib.pvsystem.PVSystem(
        surface_tilt=30,
        surface_azimuth=180,
        albedo=0.2,
        module_parameters={"pdc0": 10, "gamma_pdc": -0.0037},
        inverter_parameters={"pdc0": 10 / 0.96},
        temperature_model_parameters={"u0": 25, "u1": 6.84},
    )
    chain = pvlib.modelchain.ModelChain(
        system, location, aoi_model="no_loss", spectral_model="no_loss", losses_model="pvwatts"
    )
    np.testing.assert_allclose(power()["power_kw"], chain.run_model(sky).results.ac, atol=0.05)


def test_the_inverter_clips_and_quantiles_follow():
    clipped = power(inverter_kw=0.1, kwp=50)
    assert clipped["power_kw"][30:60].eq(0.1).all() and clipped["power_kw"].min() == 0
    assert (power()["power_q10_kw"] <= power()["power_kw"]).all()


def test_an_east_plant_peaks_before_a_west_one():
    assert power(azimuth=90)["power_kw"].idxmax() + 8 < power(azimuth=270)["power_kw"].idxmax()


@pytest.mark.parametrize("step", ["10min", "1h", "24h"])
def test_energy_does_not_depend_on_the_step(step):
    assert power(step)["power_kw"].mean() == pytest.approx(power()["power_kw"].mean(), rel=0.01)
