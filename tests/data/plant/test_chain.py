import numpy as np
import pandas as pd
import pvlib
import pytest
from synthetic import MUNICH

from heliocast.core.errors import HeliocastError
from heliocast.core.plant import Plant, orientation_warning, parse_plant
from heliocast.core.sun import sun_table
from heliocast.data.plant.physics import sky_over
from heliocast.data.plant.planes import LOSS_IN_FULL_SUN, planes_under
from heliocast.forecast.energy import power_columns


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


def test_planes_add_up_before_the_inverter():
    east, west = (power(kwp=5, azimuth=each, inverter_kw=10) for each in (90, 270))
    both = power(kwp=5, azimuth=[90, 270])["power_kw"]
    np.testing.assert_allclose(both, east["power_kw"] + west["power_kw"], atol=0.07)  # an idle loss
    assert power(kwp=5, azimuth=[90, 270], inverter_kw=4)["power_kw"].max() == 4
    pd.testing.assert_frame_equal(power(kwp=[4, 6]), power(kwp=10))


def test_a_forecast_temperature_is_used_where_there_is_one():
    plant, day = parse_plant({"kwp": 10, "tilt": 30, "azimuth": 180}), clear_day("1h")
    air = np.where(np.arange(24) < 12, 0.0, np.nan)
    usual = power("1h")["power_kw"]
    cold = power_columns(plant, MUNICH, day, air)["power_kw"]
    np.testing.assert_allclose(cold[9:12] / usual[9:12], 1.08, atol=0.005)
    np.testing.assert_array_equal(cold[12:], usual[12:])
    windy = power_columns(plant, MUNICH, day, wind_speed=np.full(24, 8.0))["power_kw"]
    assert windy[12] > 1.05 * usual[12]


def test_the_candidate_planes_catch_the_light_that_pvlib_gives():
    day = clear_day("1h")
    sky = sky_over(MUNICH, pd.DatetimeIndex(day["start"]), pd.DatetimeIndex(day["end"]))
    planes = planes_under(sky, Plant((1,), (50,), (240,)), MUNICH.latitude)
    for index in (0.3, 0.7, 1):
        suns = sky.on_plane(index * sky.clear_ghi, 50, 240).mean(axis=1) / 1000
        expected = suns * (1 - LOSS_IN_FULL_SUN * suns)
        np.testing.assert_allclose(planes.output(index)[:, 0], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (4, (4,)),
        (np.float32(4), (4,)),
        (" 4.5 ", (4.5,)),
        ("4,5", (4.5,)),
        ("[4, 2.5]", (4, 2.5)),
        ("['4','2.5']", (4, 2.5)),
        ("[4,5; 2,5]", (4.5, 2.5)),
        ("4;2.5", (4, 2.5)),
        ([4, "2.5"], (4, 2.5)),
        (np.array([4, 2.5]), (4, 2.5)),
        ("", None),
        ([], None),
        (None, None),
    ],
)
def test_keys_are_read_as_numbers_lists_or_text(value, expected):
    assert parse_plant({"kwp": value}).kwp == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (10, "pv=10 does not describe a plant"),
        ({"kwpp": 3}, "Did you mean pv.kwp"),
        *(({"kwp": bad}, "pv.kwp=") for bad in (0, -1, "nan", "inf", True, "ten", [[1]], "[1,]")),
        ({"tilt": 91}, "from 0 to 90"),
        ({"azimuth": -90}, "clockwise from north.*add 180"),
        ({"azimuth": "90,270"}, "in brackets"),
        ({"kwp": "1,200"}, "two ways"),
        ({"losses": 14}, "0.14 for 14 %"),
        ({"inverter_kw": [3, 4]}, "one number"),
        ({"kwp": [1, 2], "azimuth": [90, 180, 270]}, "pv.kwp has 2 and pv.azimuth has 3"),
    ],
)
def test_mistakes_name_their_fix(keys, message):
    with pytest.raises(HeliocastError, match=message):
        parse_plant(keys)


def test_later_keys_override_earlier_ones():
    saved = parse_plant({"kwp": 5, "tilt": 30, "losses": 0.1})
    assert saved | parse_plant({"losses": 0}) == Plant((5,), (30,), losses=0)
    assert saved and not parse_plant(None)


@pytest.mark.parametrize(
    ("latitude", "keys", "facing"),
    [
        (48, {"azimuth": 0}, "north"),
        (48, {"azimuth": 45, "tilt": 30}, "north"),
        (48, {"azimuth": [0, 90], "tilt": 30}, "north"),
        (-35, {"azimuth": 180}, "south"),
        (48, {"azimuth": [0, 180]}, None),
        (48, {"azimuth": [90, 270]}, None),
        (48, {"azimuth": 0, "tilt": 0}, None),
        (48, {"kwp": 5}, None),
        (-35, {"azimuth": [38, 327]}, None),
        (5, {"azimuth": 0}, None),
    ],
)
def test_a_plant_that_faces_the_pole_gets_a_warning(latitude, keys, facing):
    warning = orientation_warning(parse_plant(keys), latitude)
    if facing:
        assert f"faces {facing}" in warning and "clockwise from north" in warning
    else:
        assert warning is None
