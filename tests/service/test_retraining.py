import json
import shutil
import threading
from types import SimpleNamespace

import pandas as pd
import pytest
from operation import QUIET, Dial, problems, start_service, write_sites
from weather_runs import forecast_runs

import heliocast
from heliocast.core.errors import HeliocastError
from heliocast.data.weather.fetched_folder import run_path, write_run
from heliocast.forecast.forecaster import Forecaster
from heliocast.forecast.storage import load_engine, save_engine
from heliocast.service import candidate


@pytest.fixture(scope="module")
def poor_run(plants, tmp_path_factory):
    """A run whose saved model takes every day for far darker than it is."""
    folder = tmp_path_factory.mktemp("poor")
    settings = {"split.test_length": "0d", "split.test_end": "2023-05-01", "name": "mine"} | QUIET
    heliocast.train(
        None,
        "climatology",
        sites=plants / "sites.csv",
        site="roof",
        settings=settings,
        folder=folder,
    )
    spoil(folder)
    return folder


def spoil(folder, factor=0.5):
    engine = load_engine(folder)
    state = next(engine.method.pipelines()).models[0].state
    state["outputs"] = state["outputs"] * factor
    save_engine(engine, folder / "model")


@pytest.fixture
def restart(plants, poor_run, tmp_path):
    def restart(time):
        keys = {"sites": plants / "sites.csv"}
        service = start_service(poor_run, keys, tmp_path / "live.db", Dial(time), "30D")
        service.tick()
        return service

    return restart


def model_id(service):
    return service.forecaster_for("roof").provenance.id


def last(service, name="roof"):
    return service.retrainer.last(name, service.now())


def test_a_better_model_is_taken_and_the_old_one_is_kept(restart, poor_run):
    base = load_engine(poor_run).provenance.id
    assert last(restart("2023-05-30")) is None
    service = restart("2023-06-01")
    taken = last(service)
    engine = service.forecaster_for("roof").engine
    assert (taken.outcome, taken.model_id, engine.run) == ("taken", model_id(service), "mine")
    # It was judged on the ten days after its own training.
    assert pd.Timestamp(engine.provenance.trained_until) == pd.Timestamp("2023-05-22", tz="UTC")
    assert "from 2023-05-22 00:00 to 2023-06-01 00:00" in taken.message
    assert load_engine(poor_run).provenance.id == base != taken.model_id

    later = restart("2023-06-02")
    assert (later.states["roof"].forecast.model_id, last(later)) == (taken.model_id, taken)

    spoil(service.archive.models / base / taken.folder)
    later = restart("2023-06-03")
    assert model_id(later) == base
    assert "not the one that was tested" in problems(later, "roof")["model"]


def test_a_worse_model_is_dropped(restart, poor_run, monkeypatch):
    train = candidate.run_job
    monkeypatch.setattr(
        candidate, "run_job", lambda job, to, sites: (train(job, to, sites), spoil(to, 0.1))
    )
    service = restart("2023-06-01")
    assert last(service).outcome == "rejected"
    assert model_id(service) == load_engine(poor_run).provenance.id
    assert not list(service.archive.models.glob("*/*"))
    assert service.retrainer.due("roof", service.now()) == pd.Timestamp("2023-07-01", tz="UTC")


def test_with_nothing_new_it_is_put_off(plants, poor_run, tmp_path):
    rows = pd.read_csv(plants / "meter0.csv")
    rows[rows["time"] < "2023-05-02"].to_csv(tmp_path / "meter.csv", index=False)
    keys = {"path": tmp_path / "meter.csv"}
    service = start_service(poor_run, keys, tmp_path / "live.db", Dial("2023-06-01"), "30D")
    service.tick()
    assert last(service).outcome == "skipped"
    assert service.retrainer.due("roof", service.now()) == pd.Timestamp("2023-06-02", tz="UTC")


def test_it_needs_the_settings_and_runs_no_code_that_they_name(plants, poor_run, tmp_path):
    run = shutil.copytree(poor_run, tmp_path / "run")
    arguments = run, {"sites": plants / "sites.csv"}, tmp_path / "live.db", Dial("2023-06-01"), "1D"
    (run / "config.yaml").write_text(json.dumps({"callbacks": {"a": {"_target_": "mine.Hook"}}}))
    with pytest.raises(HeliocastError, match="plugin=mine"):
        start_service(*arguments)
    (run / "config.yaml").unlink()
    with pytest.raises(HeliocastError, match="whole folder of a run"):
        start_service(*arguments)


def test_a_missing_file_stops_no_other_site(plants, tmp_path):
    shutil.copytree(plants, tmp_path, dirs_exist_ok=True)
    keys = {"sites": tmp_path / "sites.csv"}
    settings = {"split.test_length": "0d", "split.test_end": "2023-05-01"} | QUIET
    heliocast.train(None, "climatology", settings=settings, folder=tmp_path / "poor", **keys)
    spoil(tmp_path / "poor")
    (tmp_path / "meter1.csv").rename(tmp_path / "away")
    arguments = tmp_path / "poor", keys, tmp_path / "live.db", Dial("2023-06-01 10:00"), "30D"
    service = start_service(*arguments)
    service.tick()
    barn = service.names[1]
    assert (last(service).outcome, last(service, barn).outcome) == ("taken", "unread")
    assert (problems(service, "roof"), service.notices()) == ({}, ())
    assert list(problems(service, barn)) == ["no_forecast", "retraining"]

    (tmp_path / "away").rename(tmp_path / "meter1.csv")
    service.now.time += pd.Timedelta("2D")
    for each in (service, start_service(*arguments)):
        each.tick()
        assert [each.status(name).state for name in each.names] == ["ok", "ok"]
        models = [each.states[name].forecast.model_id for name in each.names]
        assert models == [last(each).model_id, each.retrainer.base_id]

    service.now.time += pd.Timedelta("28D")
    service.tick()
    assert last(service) == last(service, barn)
    assert last(service).outcome in ("taken", "rejected")


def test_a_clock_that_was_a_year_ahead_does_not_end_retraining(restart):
    service = restart("2024-05-20")
    service.now.time = pd.Timestamp("2023-05-20", tz="UTC")
    service.tick()
    assert service.status("roof").state == "ok"
    assert service.retrainer.due("roof", service.now()) == pd.Timestamp("2023-05-30 22:00Z")


def test_two_services_of_one_run_each_retrain_their_own_site(plants, tmp_path):
    clock, barn = Dial("2023-06-20"), "<b>barn</b> & co"
    for name in ("roof", barn):
        keys = {"sites": plants / "sites.csv", "site": name}
        service = start_service(plants / "run", keys, tmp_path / "live.db", clock, "30D")
        service.tick()
    history = service.archive.retrainings(service.retrainer.base_id)
    assert [each.sites for each in history] == [("roof",), (barn,)]
    kept = {folder.name for folder in service.archive.models.glob("*/*")}
    assert kept == {each.folder for each in history if each.folder}


def test_a_candidate_is_not_deleted_by_another_service(restart):
    service = restart("2023-05-20")
    order = SimpleNamespace(base_id="base", time=service.now())

    def other_attempt():
        with candidate._candidate_folder(service.archive, order):
            pass

    other = threading.Thread(target=other_attempt)
    with candidate._candidate_folder(service.archive, order) as folder:
        folder.mkdir(parents=True)
        other.start()
        other.join(0.2)
        assert folder.exists() and other.is_alive()
    other.join()
    assert not folder.exists()


def test_the_shipped_model_gives_way_to_a_better_one_of_the_site(tmp_path, capsys):
    """The provider's `ghi` is poor, and another variable, which `pretrained` ignores, is right."""
    runs = forecast_runs(start="2023-03-01", days=75, every="24h", hours=36, skill=0.3)
    runs["dni"] = forecast_runs(start="2023-03-01", days=75, every="24h", hours=36, skill=1)["ghi"]
    runs.to_parquet(tmp_path / "runs.parquet")
    columns = {"nwp": "runs.parquet", "nwp_delay": "0min", "nwp_label": "end"}
    keys = {"sites": write_sites(tmp_path, ["roof"], start="2023-03-01", days=75, **columns)}
    task = {"horizon": "12h", "issue_at": "06:00", "quantiles": [0.1, 0.9]}
    arguments = task, keys, tmp_path / "live.db", Dial("2023-04-01 06:00"), "30D"
    service = start_service(*arguments)
    service.tick()
    assert last(service).outcome == "skipped" and "and has 3" in last(service).message
    shipped = service.states["roof"].forecast

    service.now.time += pd.Timedelta("40D")
    service.tick()
    assert last(service).outcome == "taken" and "epoch" not in capsys.readouterr().err
    service.now.time += pd.Timedelta("1D")
    for each in (service, start_service(*arguments)):
        each.tick()
        own = each.states["roof"].forecast
        assert (own.model_id, own.setup.task) == (last(service).model_id, shipped.setup.task)
        assert each.status("roof").state == "ok"
    assert service.review("roof").scores["n"].iloc[-1] > 0
    longer = start_service(task | {"horizon": "24h"}, *arguments[1:])
    assert longer.forecaster_for("roof").engine is None


def test_a_sites_model_reads_a_bounded_history(tmp_path, monkeypatch):
    monkeypatch.setattr(candidate, "MAX_SITE_HISTORY", pd.Timedelta("20D"))
    monkeypatch.setattr(candidate, "MAX_SITE_RUNS", 10)
    (tmp_path / "nwp").mkdir()
    for issued, run in forecast_runs(start="2023-04-01", days=15).groupby("issue_time"):
        write_run(run_path(tmp_path / "nwp", issued, "run"), run[["time", "ghi"]], issued, issued)
    keys = {"sites": write_sites(tmp_path, ["roof"], start="2023-03-01", days=50, nwp="nwp")}
    order = SimpleNamespace(run=None, keys=keys, time=issued)
    site = candidate._read_history(Forecaster(None), order, "roof")
    assert site.table["end"].iloc[0] == issued - pd.Timedelta("20D")
    every_third = pd.date_range(end=issued, periods=10, freq="36h")
    assert list(site.nwp["issue_time"].unique()) == list(every_third)
