import pandas as pd
import pytest
from runs import pooled, train
from sklearn.model_selection import TimeSeriesSplit
from synthetic import site_keys, weather

from heliocast.core.errors import HeliocastError
from heliocast.evaluate.split import plan_folds
from heliocast.training.hydra.compose import compose_job
from heliocast.training.run_data import RunData

DAYS = pd.date_range("2023-06-01", periods=31, tz="Europe/Berlin")
TEST = {"test_start": DAYS[24].isoformat()}
FRAME = weather(start="2023-06-01", days=30)


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    path = tmp_path_factory.mktemp("folds") / "site.csv"
    FRAME.to_csv(path, index=False)
    words = [f"data.{key}={value}" for key, value in site_keys().items()]
    return RunData.load(compose_job([*words, f"data.path='{path}'"]).source_keys).sites


def day_numbers(fold):
    """Of each validation fold: where training starts and ends, and where validation does."""
    folds = (*fold.earlier, fold)
    return [[DAYS.get_loc(edge) for edge in (*each.train, *each.validation)] for each in folds]


def test_folds_match_scikit_learn_and_leave_the_test_alone(sites):
    (plain,), (fold,) = (plan_folds(TEST | keys, sites) for keys in ({}, {"validation_folds": 3}))
    assert day_numbers(fold) == [
        [past[0], past[-1] + 1, later[0], later[-1] + 1]
        for past, later in TimeSeriesSplit(3).split(range(24))
    ]
    assert (fold.history, fold.test) == (plain.history, plain.test)


def test_folds_share_a_given_period_and_slide(sites):
    lengths = {"validation_length": "12d", "train_length": "5d", "refit_every": "3d"}
    first, second, *_ = plan_folds(TEST | lengths | {"validation_folds": 2}, sites)
    assert day_numbers(first) == [[7, 12, 12, 18], [13, 18, 18, 24]]
    assert not second.earlier


@pytest.mark.parametrize("count", [0, 1, 2.5, "ten", 40, 101])
def test_a_bad_count_is_refused(sites, count):
    with pytest.raises(HeliocastError, match=rf"split\.validation_folds={count} "):
        plan_folds(TEST | {"validation_folds": count}, sites)


def test_the_score_pools_separate_fits_and_never_sees_the_test(tmp_path):
    def scores(name, frame, test_start, **keys):
        keys |= {"split__test_start": DAYS[test_start].isoformat(), "horizon": "1h"}
        train(tmp_path / name, frame, "lasso", **keys)
        return pooled(tmp_path / name, "validation").loc["all"]

    dimmed = FRAME.assign(ghi=FRAME["ghi"].where(FRAME["time"] <= DAYS[24], 0.7 * FRAME["ghi"]))
    whole = scores("folds", dimmed, 24, split__validation_folds=2)
    parts = pd.DataFrame(
        scores(str(day), FRAME, day, split__validation_length="8d") for day in (16, 24)
    )
    assert whole["n"] == parts["n"].sum()
    assert whole["mae"] == pytest.approx(parts["n"] @ parts["mae"] / whole["n"], rel=1e-5)
