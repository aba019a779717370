import tracemalloc
from itertools import islice
from pathlib import Path

import pytest
from commands import statuses, train
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from omegaconf import OmegaConf

from heliocast.cli.main import main
from heliocast.training.hydra.compose import Composer
from heliocast.training.sweeps.space import SearchSpace


@pytest.fixture
def study():
    Path("own/experiment").mkdir(parents=True)
    for name, models in {"one": "cliper,persistence", "two": "climatology"}.items():
        Path(f"own/experiment/{name}.yaml").write_text(
            "# @package _global_\nhorizon: 1h\n"
            f"hydra: {{sweeper: {{params: {{model: '{models}', seed: '1,2'}}}}}}"
        )
    return Composer(Path("own"))


def test_the_jobs_are_those_of_hydras_own_sweeper():
    composer = Composer()
    words = ["model=ar,mlp", "seed=range(3)", "data.step=1h,2h", "model.transforms=[a],[b,c]"]
    [theirs] = BasicSweeper.split_arguments([composer.parse(word) for word in words], None)
    grid = SearchSpace(composer, words)
    assert sorted(grid) == sorted(theirs) and grid.size == 24


def test_quick_composition_equals_hydras_and_leaks_nothing_between_jobs():
    composer = Composer()
    groups = ["experiment=marikkar", "model=ar"]
    for changes in (["model.window=7", "++trainer.max_epochs=2"], ["seed=${model.window}"], []):
        whole = composer.load([*groups, *changes])
        expected = OmegaConf.masked_copy(whole, [key for key in whole if key != "hydra"])
        assert composer.job([*groups, *changes]).config == OmegaConf.to_object(expected)


def test_a_large_grid_is_never_held():
    composer = Composer()
    tracemalloc.start()
    grid = SearchSpace(composer, ["seed=range(900)", "model.window=range(1,1001)"])
    first = list(islice(grid, 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert grid.size == 900_000 and first[1] == ["seed=0", "model.window=2"] and peak < 5e6


def test_typed_values_win_over_a_search_space(study):
    assert SearchSpace(study, ["experiment=one"]).size == 4
    assert list(SearchSpace(study, ["experiment=one", "model=ar", "seed=5"])) == [
        ["model=ar", "seed=5", "experiment=one"]
    ]


def test_each_swept_experiment_brings_its_own_space(study):
    jobs = [(job[0], job[2]) for job in SearchSpace(study, ["experiment=one,two", "seed=0"])]
    assert jobs == [
        ("model=cliper", "experiment=one"),
        ("model=persistence", "experiment=one"),
        ("model=climatology", "experiment=two"),
    ]


def test_an_experiment_needs_the_flag_or_one_model(study, capsys):
    assert train("--config-dir own experiment=one") == 2
    assert "Add -m" in capsys.readouterr().err
    assert train("--config-dir own experiment=one model=cliper hydra.run.dir=out/run") == 0
    assert statuses("out") == {"cliper experiment=one": "finished"}


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("model=lsmt", "Did you mean lstm?"),
        ("model=cliper horizn=1h", "Did you mean horizon?"),
        ("model=lstm model.windw=3", "Did you mean model.window?"),
        ("model=cliper latitude=3", "Did you mean data.latitude?"),
        ("model=lstm trainer.max_epoch=3", "Did you mean max_epochs?"),
        ("model=lstm trainer.max_epochs=few", "trainer.max_epochs=few"),
        ("model=lstm trainer.accelerator=abacus", "abacus"),
        ("model=lstm trainer.num_nodes=2", "one machine"),
        ("model=cliper,ar", "Add -m"),
        ("model=cliper seed=range(3)", "Add -m"),
        ("model=cliper hydra/launcher=joblib", "Add -m"),
        ("model=cliper split=3", "split.KEY"),
        ("model=cliper hydra.run.dir=site.csv/run", "hydra.run.dir"),
        ("lstm", "key=value"),
        ("model=cliper ~seed", "seed needs a value"),
        ("model=cliper +seed=1", "without the +"),
        ("model=cliper pv=10", "pv.KEY"),
        ("model=cliper pv.kwp=4,2.5", "[a,b]"),
        ("model=cliper plugin=./mine.py", "is not the name of a module"),
        ("model=constant model.diary=${hydra:runtime.output_dir}", "Only callbacks"),
        pytest.param(f"model=cliper {'x' * 300}=1", "is not a key", id="long key"),
        ("model=cliper data.path=~no-such-user/x.csv", "unknown user"),
        ("model=null", "names no file"),
        ("model=cliper name=", "one line"),
        ("model=cliper logger=cvs", "Did you mean csv?"),
        ("model=cliper score.rank_by=skil", "Did you mean skill?"),
        ("model=cliper sample=3", "Add -m"),
        ("model=cliper hydra.run.dir=~no-such-user/run", "unknown user"),
        pytest.param(f"-m model=cliper hydra.sweep.dir=a/{'x' * 300}", "too long", id="long"),
        ("-m model=cliper,ar sample=0", "sample=0"),
        ("-m model=cliper,ar score.rank_by=mae,rmse", "whole sweep"),
        ("model=lsmt --cfg job", "Did you mean lstm?"),
        ("--multi-run", "--help"),
        ("--config-dir nowhere", "nowhere is not a folder"),
        ("-m model=cliper,lsmt", "Did you mean lstm?"),
        ("-m model=lstm,ar model.windw=3,4", "model.windw is not a key"),
        ("-m model=cliper,ar data.path=absent.csv", "absent.csv"),
        ("-m model=cliper,ar seed=0,1 horizon=90min", "not a multiple"),
        ("-m model=cliper hydra/launcher=jobib", "Did you mean joblib?"),
        ("-m seed=interval(0,1)", "range(1,4)"),
        ("-m seed=range(0)", "no value"),
        ("-m seed=range(2000) model.window=range(1,2000)", "limit is 1,000,000"),
    ],
)
def test_a_mistake_is_said_once_and_leaves_nothing(typed, said, capsys):
    assert train(typed) == 2
    error = capsys.readouterr().err
    assert said in error and error.count("Error") == 1
    assert not Path("outputs").exists()


def test_hydras_own_flags_are_answered(capsys):
    assert main(["train", "model=ar", "--cfg", "job", "data.path=Zürich (roof).csv"]) == 0
    shown = OmegaConf.create(capsys.readouterr().out)
    assert (shown.model.kind, shown.data.path) == ("ar", "Zürich (roof).csv")
