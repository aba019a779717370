"""A site has one state, which tells of what matters now, and of nothing else."""

import shutil

import pandas as pd
import pytest
from fastapi.testclient import TestClient
from operation import Dial, meter, problems, start_service, write_sites
from weather_runs import forecast_runs

from heliocast.service.access import Access
from heliocast.service.replies import Views
from heliocast.service.routes import build_app
from heliocast.service.scoring import SkillCheck

HOUR = pd.Timedelta("1h")
SECONDS = pd.Timedelta("10s")
NOON = pd.Timestamp("2023-06-01 10:00Z")


def client_of(service):
    return TestClient(build_app(Views(service), Access()), "http://127.0.0.1")


@pytest.fixture
def served(plants, tmp_path):
    """A service of both plants at noon, and a function that rewrites the roof's file."""
    shutil.copytree(plants, tmp_path, ignore=shutil.ignore_patterns("run"), dirs_exist_ok=True)
    keys = {"sites": tmp_path / "sites.csv"}
    service = start_service(plants / "run", keys, tmp_path / "live.db", Dial("2023-06-01 10:00"))
    rows = meter("2023-03-01", 120)

    def rewrite(change):
        change(rows).to_csv(tmp_path / "meter0.csv", index=False)

    return service, rewrite


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows[rows["time"] < NOON],
        lambda rows: rows[~rows["time"].between("2023-04-10", "2023-04-20")],
        lambda rows: rows[~rows["time"].between("2023-05-29", "2023-05-31 08:00")],
    ],
    ids=["one late row", "a gap in spring", "a gap that ended yesterday"],
)
def test_what_needs_no_action_is_no_problem(served, change):
    service, rewrite = served
    rewrite(change)
    service.tick()
    assert service.status("roof").state == "ok"


@pytest.mark.parametrize(("hours", "kinds"), [([4, 19], []), (range(8, 15), ["no_nwp"])])
def test_missing_weather_is_a_problem_at_midday_but_not_in_twilight(tmp_path, hours, kinds):
    runs = forecast_runs(start="2023-05-30", days=3, every="24h", hours=72)
    is_lost = (runs["time"] > NOON) & runs["time"].dt.hour.isin(hours)
    runs[~is_lost].to_parquet(tmp_path / "runs.parquet")
    columns = {"nwp": "runs.parquet", "nwp_delay": "5h", "nwp_label": "end"}
    keys = {"sites": write_sites(tmp_path, ["roof"], start="2023-05-10", days=30, **columns)}
    service = start_service({}, keys, tmp_path / "live.db", Dial("2023-06-01 10:00"))
    service.tick()
    assert service.states["roof"].forecast.table["fallback"].any()
    assert list(problems(service, "roof")) == kinds


def test_a_stopped_logger_is_a_problem_from_its_last_row_until_it_is_back(served):
    service, rewrite = served
    rewrite(lambda rows: rows[rows["time"] <= NOON - 3 * HOUR])
    service.tick()
    [problem] = service.status("roof").problems
    assert (problem.kind, problem.since) == ("stale", NOON - 3 * HOUR)
    local = problem.since.tz_convert(service.states["roof"].forecast.timezone)
    assert f"No readings have come since Thu 01 Jun, {local:%H:%M}" in problem.message

    rewrite(lambda rows: rows)
    service.now.time += SECONDS
    service.tick()
    status = service.status("roof")
    assert (status.state, status.problems) == ("ok", ())
    assert [(each.kind, each.cleared) for each in status.cleared] == [("stale", NOON + SECONDS)]
    assert service.states["roof"].forecast.table["data_age_minutes"].iloc[0] == 0


def test_a_file_that_is_being_written_anew_is_read_again(served):
    service, rewrite = served
    service.tick()
    rewrite(lambda rows: rows[:0])
    service.now.time += HOUR
    service.tick()
    assert service.states["roof"].forecast.issue_time == NOON
    assert service.status("roof").state == "ok"
    rewrite(lambda rows: rows)
    service.now.time += SECONDS
    service.tick()
    archived = service.archive.forecasts("roof")
    assert archived["issue_time"].nunique() == 2 and (archived["data_age_minutes"] == 0).all()

    rewrite(lambda rows: rows[:0])  # and this time it stays empty
    for step in (HOUR, SECONDS):
        service.now.time += step
        service.tick()
    assert service.states["roof"].forecast.issue_time == NOON + 2 * HOUR
    assert list(problems(service, "roof")) == ["stale"]


def test_a_fall_in_skill_shows_everywhere_before_anyone_opens_its_page(served, monkeypatch):
    service, _ = served
    fallen = SkillCheck(live=0.1, days=20, backtest=0.3, margin=0.05)
    monkeypatch.setattr("heliocast.service.scoring.check_skill", lambda *_: fallen)
    for step in (0 * HOUR, 0 * HOUR, 24 * HOUR):
        service.now.time += step
        service.tick()
    client = client_of(service)
    assert client.get("/api/sites").json()[0]["state"] == "warning"
    for path in ("/", "/?site=roof"):
        assert "worse than in the model" in client.get(path).text


def test_an_unreadable_file_is_not_called_too_early_to_score(served, tmp_path):
    service, _ = served
    service.tick()
    service.now.time += HOUR
    service.tick()
    (tmp_path / "meter0.csv").unlink()
    service.states["roof"].derived.clear()
    client = client_of(service)
    page = client.get("/?site=roof").text
    assert "cannot be scored while" in page and "All is well" not in page
    assert client.get("/api/sites").json()[0]["state"] == "warning"


def test_a_new_row_is_served_and_one_of_the_other_kind_gets_a_notice(served, tmp_path):
    service, _ = served
    sites = write_sites(tmp_path, [*service.names, "barn", "shed"], start="2023-03-01", days=120)
    table = pd.read_csv(sites)
    table.assign(power=table["power"].where(table["name"] != "shed")).to_csv(sites, index=False)
    service.tick()
    client = client_of(service)
    assert "not trained on this site" in client.get("/api/sites/barn/forecast").text
    health = client.get("/health").raise_for_status().json()
    assert len(health["notices"]) == 1 and "shed" in health["notices"][0]
    assert client.get("/").text.count("not trained on shed") == 1
    assert {site["state"] for site in client.get("/api/sites").json()} == {"ok"}


def test_the_shipped_model_serves_a_new_row_without_a_restart(tmp_path):
    keys = {"sites": write_sites(tmp_path, ["roof"], start="2023-05-20", days=20)}
    service = start_service({}, keys, tmp_path / "live.db", Dial("2023-06-01 10:00"))
    write_sites(tmp_path, ["roof", "shed"], start="2023-05-20", days=20)
    service.tick()
    assert [service.status(name).state for name in ("roof", "shed")] == ["ok", "ok"]


def test_a_meter_with_no_rows_yet_gets_the_weather_forecast_alone(tmp_path):
    forecast_runs(start="2023-05-30", days=3, every="24h", hours=72).to_parquet(
        tmp_path / "runs.parquet"
    )
    plant = {"pv.kwp": 5, "pv.tilt": 0, "pv.azimuth": 180}
    columns = {"nwp": "runs.parquet", "nwp_delay": "5h", **plant}
    keys = {"sites": write_sites(tmp_path, ["roof"], start="2023-05-20", days=20, **columns)}
    whole = (tmp_path / "meter0.csv").read_text()
    (tmp_path / "meter0.csv").write_text("time,power\n")
    service = start_service({}, keys, tmp_path / "live.db", Dial("2023-06-01 10:00"), "30D")
    service.tick()
    table = service.states["roof"].forecast.table
    assert table["power_kw"].max() > 1 and set(table["basis"][table["forecast"] > 0]) == {"nwp"}
    assert list(problems(service, "roof")) == ["stale"]
    assert "no readings yet" in problems(service, "roof")["stale"]
    assert service.retrainer.last("roof", NOON).outcome == "skipped"

    (tmp_path / "meter0.csv").write_text(whole)
    service.now.time += SECONDS
    service.tick()
    assert service.states["roof"].forecast.target.unit == "kW"
    assert service.status("roof").state == "ok"
    assert client_of(service).get("/api/sites/roof/scores").status_code == 200
