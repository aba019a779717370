"""Daily energy in a live forecast: its file, its printout and its plot."""

import numpy as np
import pandas as pd
import pytest
from failing import meter
from predicting import NOON, ROOF, backtest, predict
from runs import train
from synthetic import MUNICH, weather

import heliocast
from heliocast.cli.main import main
from heliocast.core.plant import parse_plant
from heliocast.forecast.energy import power_columns
from heliocast.forecast.forecaster import load
from heliocast.report.plots.latest import latest_figure

MIDNIGHT = pd.Timestamp("2023-05-07T22:00Z")
PLANES = {"kwp": [3, 2], "tilt": 30, "azimuth": [90, 270]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    train(folder, weather(), horizon="2d", quantiles=[0.1, 0.9])
    return folder


@pytest.fixture(scope="module")
def metered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("metered")
    train(folder, meter(weather()), horizon="2d", data__power="power", data__unit="kW")
    return folder


def this_morning(frame):
    return frame[(frame["time"] > MIDNIGHT) & (frame["time"] <= NOON)]


def by_day(table, column):
    return table.groupby(table["start"].dt.tz_convert("Europe/Berlin").dt.day)[column].sum()


def with_totals(run, folder, *words):
    table = predict(run, run / "site.csv", f"at={NOON}", f"totals={folder / 't.csv'}", *words)
    return table, pd.read_csv(folder / "t.csv")


def test_today_is_what_was_measured_and_what_is_to_come(run, tmp_path):
    table, totals = with_totals(run, tmp_path)
    assert totals["day"].tolist() == ["2023-05-08", "2023-05-09"]
    assert (totals["unit"] == "kWh/m2").all() and totals["observed"].isna().all()
    sums = np.add(by_day(table, "forecast")[:2], [this_morning(weather())["ghi"].sum(), 0])
    np.testing.assert_allclose(totals["forecast"], sums / 1000, atol=2e-3)
    columns, issued = ["forecast", "q10", "q90"], backtest(run, NOON, "totals")
    np.testing.assert_allclose(totals[columns], issued[columns], atol=1e-3)


def test_a_meter_gives_kilowatt_hours(metered, tmp_path, capsys):
    table, totals = with_totals(metered, tmp_path)
    today = this_morning(meter(weather()))["power"].sum() + by_day(table, "forecast")[8]
    assert totals["forecast"][0] == pytest.approx(today, abs=0.01)
    main(["predict", f"run={metered}", f"data.path={metered / 'site.csv'}", f"at={NOON}"])
    printed = capsys.readouterr().out
    assert f"Today, 2023-05-08: {today:.1f} kWh\n" in printed
    assert "Power is in kW" in printed and "m²" not in printed


def test_a_described_plants_energy_adds_up_its_power(run):
    table = heliocast.load(run).forecast(weather(), at=NOON, pv=PLANES)
    totals, morning = pd.DataFrame(table.attrs["totals"]), this_morning(weather())
    past = morning.rename(columns={"time": "end", "ghi": "forecast"})
    past["start"] = past["end"] - pd.Timedelta("1h")
    so_far = power_columns(parse_plant(PLANES), MUNICH, past)["power_kw"].sum()
    sums = np.add(by_day(table, "power_kw")[:2], [so_far, 0])
    np.testing.assert_allclose(totals["energy_kwh"], sums, rtol=1e-3)
    assert totals["energy_q10_kwh"][0] > so_far
    for level in ("q10", "q90"):  # nearly in proportion to the day's calibrated irradiation
        share = totals[f"energy_{level}_kwh"] / totals["energy_kwh"]
        np.testing.assert_allclose(share, totals[level] / totals["forecast"], rtol=0.1)


def test_a_gap_in_the_morning_does_not_lower_the_plants_energy(run):
    frame, model = weather(), heliocast.load(run)
    gap = frame[~frame["time"].between("2023-05-08T06:00Z", "2023-05-08T09:00Z")]
    days = [model.forecast(each, at=NOON, pv=PLANES).attrs["totals"][0] for each in (frame, gap)]
    whole, filled = (day["energy_kwh"] / day["forecast"] for day in days)
    assert filled == pytest.approx(whole, rel=0.05)


def test_the_plant_comes_from_the_model_the_table_or_the_command(tmp_path):
    train(tmp_path, weather(), pv__kwp=5, pv__tilt=30, pv__azimuth=180)
    model, table = heliocast.load(tmp_path), tmp_path / "sites.csv"
    table.write_text("name,path,pv.kwp\nsite,site.csv,10\n")
    power = model.forecast(weather(), at=NOON)["power_kw"]
    np.testing.assert_allclose(model.forecast(sites=table, at=NOON)["power_kw"], 2 * power)
    typed = model.forecast(sites=table, at=NOON, pv={"kwp": 15})
    np.testing.assert_allclose(typed["power_kw"], 3 * power)


def test_the_printout_leads_with_energy(run, tmp_path, capsys):
    _, totals = with_totals(run, tmp_path, *ROOF)
    main(["predict", f"run={run}", f"data.path={run / 'site.csv'}", f"at={NOON}", *ROOF])
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].startswith(f"Today, 2023-05-08: {totals['energy_kwh'][0]:.1f} kWh (10 to 90 %")
    assert lines[2].startswith("Tomorrow") and f"{totals['energy_q90_kwh'][1]:.1f})" in lines[2]


def test_a_short_horizon_says_how_to_get_totals(tmp_path, capsys):
    train(tmp_path, weather())
    capsys.readouterr()
    main(["predict", f"run={tmp_path}", f"data.path={tmp_path / 'site.csv'}", f"at={NOON}"])
    printed, so_far = capsys.readouterr().out, this_morning(weather())["ghi"].sum() / 1000
    assert f"Today so far: {so_far:.2f} kWh/m²" in printed and "horizon=2d" in printed


def test_the_plot_is_in_the_targets_unit(metered):
    frame = meter(weather())
    figure = latest_figure([load(metered).issue_one({}, NOON, frame=frame)])
    [axes] = figure.axes
    measured = next(line for line in axes.lines if line.get_label() == "Measured").get_ydata()
    assert measured[np.isfinite(measured)][-1] == pytest.approx(
        this_morning(frame)["power"].iloc[-1]
    )
    assert axes.get_ylabel() == "Power (kW)"
    assert figure.subfigs[0].get_suptitle().startswith("Today")
