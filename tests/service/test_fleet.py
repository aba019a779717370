"""The service with a model whose plants are each other's neighbours, and add up to a total."""

import numpy as np
import pandas as pd
import pytest
from fastapi.testclient import TestClient
from fleets import meters, write_fleet
from operation import QUIET, Dial, problems, start_service

import heliocast
from heliocast.core.clock import Period
from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources
from heliocast.service.access import Access
from heliocast.service.candidate import trial_scores
from heliocast.service.replies import Views
from heliocast.service.routes import build_app

NOW = "2023-05-08 10:01"
TEST_START = pd.Timestamp("2023-04-28T00:00Z")
SETTINGS = {"nearby": "100km", "portfolio": "all", "quantiles": [0.1, 0.9], "horizon": "2h"}


def plants(names="abc", until=NOW):
    frames = meters(days=40)
    return {name: frames[name][frames[name]["time"] <= f"{until}Z"] for name in names}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    sites = write_fleet(tmp_path_factory.mktemp("fleet"), plants())
    settings = QUIET | SETTINGS | {"split.test_start": TEST_START.isoformat()}
    return heliocast.train(None, "ar", settings=settings, folder=sites.parent / "run", sites=sites)


def assert_adds_up(service, names):
    tables = {name: state.forecast.table for name, state in service.states.items()}
    summed = sum(tables[name]["forecast"] for name in names)
    np.testing.assert_allclose(tables["all"]["forecast"], summed)


def test_the_total_is_served_and_follows_its_plants(run, tmp_path):
    late = plants() | plants("b", until="2023-05-08 07:00")
    clock = Dial(NOW)
    keys = {"sites": str(write_fleet(tmp_path, late))}
    service = start_service(run.folder, keys, tmp_path / "live.db", clock)
    client = TestClient(build_app(Views(service, run.folder), Access()), "http://127.0.0.1:8787")
    service.tick()
    assert_adds_up(service, "abc")

    # The late rows arrive, and a plant joins.
    write_fleet(tmp_path, plants("abcd"))
    clock.time += pd.Timedelta("1min")
    service.tick()
    assert_adds_up(service, "abcd")
    reply = client.get("/api/portfolios/all/forecast").json()
    assert (reply["site"], reply["forecast"][0]["plants"]) == ("all", 4)
    assert reply["warnings"] == ["The total holds d, on which the model was not trained."]
    listed = {site["name"]: site.get("plants") for site in client.get("/api/sites").json()}
    assert listed == dict.fromkeys("abcd") | {"all": list("abcd")}
    assert client.get("/api/portfolios/a/forecast").status_code == 404
    assert "total of 4 plants" in client.get("/").text
    assert client.get("/?site=all").status_code == client.get("/health").status_code == 200

    (tmp_path / "c.csv").unlink()
    clock.time += pd.Timedelta("1h")
    service.tick()
    assert "The data of c cannot be read" in problems(service, "all")["unread"]


def test_a_trial_sees_the_neighbours_as_the_backtest_does(run):
    sources = resolve_sources({"sites": run.folder.parent / "sites.csv"})
    sites = [Reader(source).read() for source in sources]
    period = Period(TEST_START, pd.Timestamp(NOW, tz="UTC"))
    scores = trial_scores([run.forecaster.engine] * len(sites), sites, period, 85)
    assert scores["rmse"].iloc[-1] == pytest.approx(run.metrics["rmse"].iloc[-1])


def test_retraining_waits_for_a_new_plants_history_and_keeps_the_total(run, tmp_path):
    keys = {"sites": str(write_fleet(tmp_path, plants("abcd")))}
    clock = Dial(NOW)
    service = start_service(run.folder, keys, tmp_path / "live.db", clock, retrain_every="5D")
    service.tick()
    outcomes = {attempt.sites: attempt.outcome for attempt in service.retrainer.history}
    assert outcomes.pop(("d",)) == "skipped" and outcomes["a", "b", "c"] in ("taken", "rejected")
    clock.time += pd.Timedelta("1h")
    service.tick()
    assert_adds_up(service, "abcd")
    assert len({state.forecast.model_id for state in service.states.values()}) == 1
