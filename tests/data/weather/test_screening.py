import numpy as np
import pandas as pd
import pytest
from synthetic import MUNICH
from weather_runs import HOUR, forecast_runs

from heliocast.core.errors import HeliocastError
from heliocast.core.sun import sun_table
from heliocast.data.weather import fetched_folder as archive
from heliocast.data.weather.runs import RunWindow

DAY = 24 * HOUR
FAULTS = {
    "zeros": (lambda ghi: 0 * ghi, "no light"),
    "joules": (lambda ghi: 3600 * ghi, "more GHI"),
    "kilojoules": (lambda ghi: 3.6 * ghi, "more GHI"),
    "kilowatts": (lambda ghi: ghi / 1000, "no light"),
    "a hundredth": (lambda ghi: ghi / 60, "the run before"),
    "fill value": (lambda ghi: 0 * ghi + 9.999e20, "at night"),
    "constant": (lambda ghi: 0 * ghi + 300, "at night"),
    "six hours off": (lambda ghi: np.roll(ghi, 6), "at night"),
}


@pytest.fixture(scope="module")
def runs():
    return forecast_runs(days=8, every="24h", hours=48)


def changed(runs, number, change):
    """The runs with one of them changed, and that one's issue time."""
    issued = runs["issue_time"].unique()[number]
    chosen = runs["issue_time"] == issued
    runs = runs.copy()
    runs.loc[chosen, "ghi"] = change(runs["ghi"][chosen].to_numpy())
    return runs, issued


def live_at(time):
    return RunWindow(True, time - 10 * DAY, time)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_newest_run_is_passed_over_with_a_warning(read, runs, fault):
    change, cause = FAULTS[fault]
    bad, issued = changed(runs, -1, change)
    result, findings = read(bad, delay="5h", window=live_at(issued + 5 * HOUR))
    np.testing.assert_array_equal(result["ghi"], runs["ghi"][:-48])
    (warning,) = findings.warnings
    assert f"{issued:%Y-%m-%d %H:%M} UTC is passed over" in warning
    assert cause in warning
    assert not findings.wrong_settings


def test_a_dark_day_after_a_bright_forecast_is_believed(read, runs):
    dark, _ = changed(runs, -1, lambda ghi: ghi / 12)
    result, findings = read(dark, delay="5h")
    assert len(result) == len(runs)
    assert not findings.warnings


def test_a_run_above_the_clear_sky_is_doubted_only_after_a_dull_one(read):
    edges = pd.date_range("2023-04-01", periods=25, freq="h", tz="UTC")
    bright = 0.8 * sun_table(MUNICH, edges)["extraterrestrial"].to_numpy()

    def runs_kept(*shares):
        parts = [
            pd.DataFrame({"issue_time": edges[n] - DAY, "time": edges[1:], "ghi": share * bright})
            for n, share in enumerate(shares)
        ]
        return read(pd.concat(parts), delay="0")[0]["issue_time"].nunique()

    assert runs_kept(0.35, 1.26) == 1
    assert runs_kept(1, 1.26) == runs_kept(0.2, 1) == 2


def test_an_impossible_value_is_a_gap(read, runs):
    spoiled = runs.assign(temp_air=9.0)
    spoiled.loc[10, "ghi"] = 5200
    spoiled.loc[11, "temp_air"] = 9.999e20
    result, findings = read(spoiled, delay="5h")
    np.testing.assert_array_equal(result["ghi"], runs["ghi"].drop(10))
    assert result["temp_air"].isna().sum() == 1
    assert "2 impossible values" in findings.warnings[0]
    assert "5200 for 2023-04-01 11:00" in findings.warnings[0]


def test_live_passes_over_what_the_backtest_does_and_warns_only_while_it_matters(read, runs):
    bad, issued = changed(runs, 3, FAULTS["a hundredth"][0])
    bad.loc[10, "ghi"] = 5200
    whole, findings = read(bad, delay="5h")
    assert len(findings.warnings) == 2
    for hours, warnings in [(4, 0), (5, 1), (28, 1), (29, 0), (100, 0)]:
        now = issued + hours * HOUR
        live, findings = read(bad, delay="5h", window=RunWindow(True, now - HOUR, now))
        expected = whole[(whole["available_time"] <= now) & (whole["end"] >= now - HOUR)]
        pd.testing.assert_frame_equal(live, expected.reset_index(drop=True))
        assert len([each for each in findings.warnings if "data.nwp." in each]) == warnings


def test_a_plants_power_is_refused_by_its_name_or_its_size(read, runs):
    power = runs[:48].assign(ghi=runs["ghi"] / 200)
    with pytest.raises(HeliocastError, match="a plant's power"):
        read(power.rename(columns={"ghi": "pv_estimate"}), delay="0", ghi="pv_estimate")
    _, findings = read(power.assign(ghi=power["ghi"] / 2), delay="0")
    assert "no irradiance" in findings.wrong_settings[0]


def running_means(runs, hours):
    period = runs.groupby("issue_time").cumcount() // hours
    means = runs.groupby(["issue_time", period])["ghi"].transform(lambda x: x.expanding().mean())
    return runs.assign(ghi=means)


@pytest.mark.parametrize(
    ("hours", "keys", "advice"),
    [
        (48, {"label": "running_mean", "reset": "0min"}, "running_mean and no data.nwp_reset"),
        (6, {"label": "running_mean", "reset": "6h"}, "running_mean data.nwp_reset=6h"),
        (6, {"reset": "6h"}, "running_mean data.nwp_reset=6h"),
    ],
)
def test_running_means_are_refused_until_they_are_declared(read, runs, hours, keys, advice):
    means = running_means(runs, hours)
    result, findings = read(means.assign(dhi=means["ghi"] / 2), delay="0", **keys)
    np.testing.assert_allclose(result["ghi"], runs["ghi"], atol=1e-6)
    np.testing.assert_allclose(result["dhi"], runs["ghi"] / 2, atol=1e-6)
    assert not findings.warnings + findings.wrong_settings
    other_reset = {"label": "running_mean"} if hours == 6 else {"reset": "6h"}
    for wrong in ({}, other_reset):
        _, findings = read(means.round({"ghi": 0}), delay="0", window=RunWindow(True), **wrong)
        assert advice in findings.wrong_settings[0]


def test_running_means_need_an_issue_time(read, runs):
    with pytest.raises(HeliocastError, match=r"data\.nwp_issue_time"):
        read(runs[:48].drop(columns="issue_time"), lead="1d", label="running_mean")


def test_running_means_whose_step_grows(read, runs):
    means = running_means(runs[:48], 6).iloc[[*range(24), *range(26, 48, 3)]]
    result, _ = read(means, "3h", delay="0", reset="6h")
    expected = runs["ghi"][:48].to_numpy().reshape(-1, 3).mean(axis=1)
    np.testing.assert_allclose(result["ghi"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"label": "start", "reset": "6h"}, "nwp_reset is for values that build up"),
        ({"label": "running_mean", "unit": "J/m2"}, "nwp_label=accumulated"),
        ({"reset": "often"}, "data.nwp_reset"),
        ({"where": "point"}, "data.nwp_where=point"),
    ],
)
def test_keys_that_cannot_hold_are_refused(read, runs, keys, message):
    with pytest.raises(HeliocastError, match=message):
        read(runs, delay="0", **keys)


def test_all_accumulated_radiation_becomes_means(read, runs):
    ssrd = 3600 * runs.groupby("issue_time")["ghi"].cumsum()
    strd = 3600 * 300.0 * (runs.groupby("issue_time").cumcount() + 1)
    sums = runs.drop(columns="ghi").assign(ssrd=ssrd, fdir=ssrd / 2, strd=strd)
    keys = {"delay": "0", "label": "accumulated", "unit": "J/m2"}
    result, _ = read(sums, **keys)
    assert list(result)[3:] == ["ghi", "fdir_mean", "strd_mean"]
    np.testing.assert_allclose(result["fdir_mean"], runs["ghi"] / 2, atol=1e-6)
    np.testing.assert_allclose(result["strd_mean"], 300)
    # A saved model that learned from the sums still finds them.
    np.testing.assert_array_equal(read(sums, window=RunWindow(True), **keys)[0]["strd"], strd)


def test_one_of_several_points_is_chosen(read, runs):
    points = pd.concat([runs.assign(point=n, ghi=runs["ghi"] / (n + 1)) for n in range(3)])
    with pytest.raises(HeliocastError, match=r"data\.nwp_where"):
        read(points, delay="0")
    with pytest.raises(HeliocastError, match=r"data\.nwp_where: '0', '1', '2'"):
        read(points, delay="0", where="point=7")
    result, _ = read(points, delay="0", where="point=1")
    np.testing.assert_array_equal(result["ghi"], runs["ghi"] / 2)
    assert "point" not in result


def test_an_ensembles_members_are_left_out(read, runs):
    members = {f"shortwave_radiation_member{n:02}": runs["ghi"] * 0.9 for n in range(1, 51)}
    ensemble = runs.rename(columns={"ghi": "shortwave_radiation"}).assign(**members)
    result, findings = read(ensemble, delay="0")
    assert list(result)[3:] == ["ghi"]
    assert "50 columns of ensemble members" in findings.warnings[0]
    assert not read(ensemble, delay="0", columns=[])[1].warnings


def test_mosmix_is_in_kilojoules(read, runs):
    result, _ = read(runs.drop(columns="ghi").assign(Rad1h=3.6 * runs["ghi"]), delay="0")
    np.testing.assert_allclose(result["ghi"], runs["ghi"])


def test_instants_are_known_by_their_model_or_else_pointed_out(read, tmp_path):
    edges = pd.date_range("2023-04-01", periods=48 * 60 + 1, freq="min", tz="UTC")
    minutes = sun_table(MUNICH, edges)["clear_sky"].to_numpy()
    run = pd.DataFrame({"issue_time": edges[0], "time": edges[60::60], "dswrf": minutes[59::60]})
    assert "data.nwp_label=middle" in read(run, delay="0")[1].warnings[0]
    run.to_csv(tmp_path / "hrrr.csv", index=False)
    for data in (tmp_path / "hrrr.csv", run.assign(model="HRRR")):
        result, findings = read(data, delay="0")
        means = minutes.reshape(-1, 60).mean(axis=1)
        np.testing.assert_allclose(result["ghi"][:48], means, atol=8)
        assert not findings.warnings


@pytest.mark.parametrize("also", [[], ["issue_time"]])
def test_rows_of_a_mistyped_year_are_left_out(read, runs, also):
    strays = runs[10:12].copy()
    for name in ["time", *also]:
        strays[name] += pd.DateOffset(years=181)
    result, findings = read(pd.concat([runs, strays]), "15min", delay="0")
    assert len(result) == 4 * len(runs)
    assert "2204" in findings.warnings[0]


def test_only_the_files_that_are_opened_count_toward_the_limit(read, runs, tmp_path, monkeypatch):
    monkeypatch.setattr("heliocast.data.tables.files.MAX_FILES", 9)
    for issued, run in runs.groupby("issue_time"):
        archive.write_run(
            archive.run_path(tmp_path, issued, "run"), run[["time", "ghi"]], issued, issued
        )
        archive.run_path(tmp_path, issued - 99 * DAY, "run").touch()
    archive.run_path(tmp_path, issued - HOUR, "run").write_text("damaged, and since replaced")
    result, findings = read(tmp_path, window=live_at(issued))
    assert len(result) == len(runs)
    assert not findings.warnings
    with pytest.raises(HeliocastError, match="more than 9 files"):
        read(tmp_path, window=RunWindow(live=True))
