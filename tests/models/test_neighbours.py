import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.neighbors import KNeighborsRegressor, RadiusNeighborsRegressor
from synthetic import weather

from heliocast.core.errors import HeliocastError
from heliocast.models.neighbours import Neighbours, distinct

DAYLIGHT = {"night": "drop", "night_zenith": 85, "strategy": "recursive"}


def mean_of(method, patterns, successors, queries, *settings):
    patterns, which = distinct(patterns)
    counts = np.bincount(which)
    values = np.column_stack([np.bincount(which, successors) / counts, np.ones(len(counts))])
    total, weight = method(Neighbours(patterns, counts, values), queries, *settings).T
    return total / weight


@given(st.integers(1, 3000), st.integers(1, 40), st.integers(1, 25), st.booleans(), st.booleans())
def test_the_search_matches_scikit_learn(count, width, k, by_distance, clustered):
    rng = np.random.default_rng(count)
    patterns, queries = np.split(rng.normal(size=(count + 50, width)), [count])
    if clustered:  # differences that single precision cannot see
        patterns[::2] += 1e4
        queries[::2] += 1e4
    successors = rng.normal(size=count)
    peer = KNeighborsRegressor(
        min(k, count), weights="distance" if by_distance else "uniform", algorithm="kd_tree"
    )
    found = mean_of(Neighbours.nearest, patterns, successors, queries, k, by_distance)
    assert found == pytest.approx(peer.fit(patterns, successors).predict(queries), abs=1e-5)


def test_identical_examples_share_the_places_that_they_tie_for():
    patterns, successors = np.array([[0.0], [1], [1], [1], [1]]), np.array([10.0, 0, 0, 4, 4])
    found = mean_of(Neighbours.nearest, patterns, successors, np.array([[0.1], [1]]), 2, False)
    assert found == pytest.approx([6, 2])


@pytest.mark.parametrize(("method", "size"), [(Neighbours.nearest, 3), (Neighbours.within, 5.0)])
def test_an_exact_match_gives_its_own_successor(method, size):
    patterns = np.random.default_rng(0).random((40, 3))
    found = mean_of(method, patterns, np.arange(40.0), patterns, size, True)
    assert found == pytest.approx(np.arange(40))


def test_an_empty_radius_gives_the_nearest_successor():
    patterns, successors = np.array([[0.0], [5], [9]]), np.array([1.0, 2, 3])
    found = mean_of(Neighbours.within, patterns, successors, np.array([[6.0], [20]]), 0.1, False)
    assert found == pytest.approx([2, 3])


@pytest.mark.parametrize("weights", ["uniform", "distance"])
@pytest.mark.parametrize(
    ("transforms", "radius", "peer"),
    [
        (["transmissivity"], None, KNeighborsRegressor(7)),
        (["transmissivity"], 0.5, RadiusNeighborsRegressor(0.5)),
        ([], 0.5, RadiusNeighborsRegressor(0.5 * 1360.8)),
    ],
)
def test_nnr_matches_scikit_learn(prepared, transforms, radius, peer, weights):
    keys = {"transforms": transforms, "radius": radius, "weights": weights, **DAYLIGHT}
    model, batch = prepared("nnr", window=3, neighbours=7, **keys)
    train, test = batch[:400], batch[400:]
    model.fit(train)
    whole = train[2:]
    peer.set_params(weights=weights).fit(whole.past(3), whole.target)
    assert model.predict(test) == pytest.approx(peer.predict(test.past(3)), rel=1e-5)


def test_seasonal_lags_are_laid_out_as_in_the_paper(prepared):
    model, _ = prepared("snnr", task={"hours": ["08:00", "17:00"]}, window=3, seasons=2)
    assert model.ages.tolist() == [0, 1, 2, 9, 10, 11, 12, 19, 20, 21, 22]
    assert model.lags == 23


def test_the_reference_sample_is_bounded_and_the_bound_logged(prepared, caplog):
    caplog.set_level("INFO", "heliocast")
    model, batch = prepared("nnr", max_examples=50)
    model.fit(batch)
    assert model.state["counts"].sum() == 50
    assert "Learning from 50 of" in caplog.text


@pytest.mark.parametrize("name", ["snnr", "sarima", "tsknn", "sdp"])
def test_seasonal_models_say_what_they_need(prepared, name):
    with pytest.raises(HeliocastError, match="daily totals have none"):
        prepared(name, weather(days=60), task={"data.step": "1d"})
    with pytest.raises(HeliocastError, match=r"model\.night=keep"):
        prepared(name, night="drop")
