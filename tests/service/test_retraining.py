import json
import shutil

import pandas as pd
import pytest
from operation import QUIET, Dial, start_service

import heliocast
from heliocast.core.errors import HeliocastError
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
    return service.retrainer.forecaster.engine.provenance.id


def test_a_better_model_is_taken_and_the_old_one_is_kept(restart, poor_run):
    base = load_engine(poor_run).provenance.id
    assert restart("2023-05-30").retrainer.last is None
    service = restart("2023-06-01")
    taken = service.retrainer.last
    engine = service.retrainer.forecaster.engine
    assert (taken.outcome, taken.model_id, engine.run) == ("taken", model_id(service), "mine")
    # It was judged on the ten days after its own training.
    assert pd.Timestamp(engine.provenance.trained_until) == pd.Timestamp("2023-05-22", tz="UTC")
    assert "from 2023-05-22 00:00 to 2023-06-01 00:00" in taken.message
    assert load_engine(poor_run).provenance.id == base != taken.model_id

    later = restart("2023-06-02")
    assert (later.states["roof"].forecast.model_id, later.retrainer.last) == (taken.model_id, taken)

    spoil(service.archive.models / base / taken.folder)
    later = restart("2023-06-03")
    assert model_id(later) == base
    assert "not the one that was tested" in later.problems("roof", later.states["roof"])[0]


def test_a_worse_model_is_dropped(restart, poor_run, monkeypatch):
    train = candidate.run_job
    monkeypatch.setattr(
        candidate, "run_job", lambda job, to, sites: (train(job, to, sites), spoil(to, 0.1))
    )
    service = restart("2023-06-01")
    assert service.retrainer.last.outcome == "rejected"
    assert model_id(service) == load_engine(poor_run).provenance.id
    assert not list(service.archive.models.glob("*/*"))
    assert service.retrainer.due == pd.Timestamp("2023-07-01", tz="UTC")


def test_with_nothing_new_it_is_put_off(plants, poor_run, tmp_path):
    rows = pd.read_csv(plants / "meter0.csv")
    rows[rows["time"] < "2023-05-02"].to_csv(tmp_path / "meter.csv", index=False)
    keys = {"path": tmp_path / "meter.csv"}
    service = start_service(poor_run, keys, tmp_path / "live.db", Dial("2023-06-01"), "30D")
    service.tick()
    assert service.retrainer.last.outcome == "skipped"
    assert service.retrainer.due == pd.Timestamp("2023-06-02", tz="UTC")


def test_it_needs_the_settings_and_runs_no_code_that_they_name(plants, poor_run, tmp_path):
    run = shutil.copytree(poor_run, tmp_path / "run")
    arguments = run, {"sites": plants / "sites.csv"}, tmp_path / "live.db", Dial("2023-06-01"), "1D"
    (run / "config.yaml").write_text(json.dumps({"callbacks": {"a": {"_target_": "mine.Hook"}}}))
    with pytest.raises(HeliocastError, match="plugin=mine"):
        start_service(*arguments)
    (run / "config.yaml").unlink()
    with pytest.raises(HeliocastError, match="whole folder of a run"):
        start_service(*arguments)
