"""Composing jobs: the keys, the groups, users' modules, and a job's identity."""

import ast
import re
import runpy
import sys
from pathlib import Path

import hydra
import pytest
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from heliocast.cli.overrides import as_override
from heliocast.cli.words import parse_words
from heliocast.core.errors import HeliocastError
from heliocast.core.keys import Key
from heliocast.core.source import DATA_KEYS
from heliocast.training import identity as identities
from heliocast.training.hydra import defaults
from heliocast.training.hydra.compose import Composer, compose_job
from heliocast.training.hydra.job import Job
from heliocast.training.identity import identity

pytestmark = pytest.mark.fresh_hydra

ROOT = Path(__file__).parents[2]
FILES = {
    "model/shell.yaml": "kind: mlp\nencoder: {_target_: '???'}",
    "model/child.yaml": "defaults: [ar, _self_]\nwindow: 3",
    "model/own.yaml": "_target_: parts.Part\nsize: 1",
    "callbacks/own.yaml": "one: {_target_: hooks.Hook, to: '${hydra:runtime.output_dir}/one'}",
    "logger/own.yaml": "one: {_target_: scribe.Scribe}",
    "experiment/plain.yaml": "# @package _global_\nmodel: {transforms: [clear_sky_index]}",
    **dict.fromkeys(["parts.py", "hooks.py", "scribe.py"], "VERSION = 1"),
}


@pytest.fixture(scope="module")
def shipped():
    return Composer()


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    yield Composer(tmp_path)
    for name in ("parts", "hooks", "scribe"):
        sys.modules.pop(name, None)


def test_the_source_uses_only_hydras_public_api_and_patches_nothing():
    for path in (ROOT / "src").rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"(hydra|omegaconf)[\w.]*(\.| import )_|unittest|monkeypatch", text), (
            path
        )
        if re.search(r"^\s*(from|import) (hydra|omegaconf|submitit)", text, re.MULTILINE):
            private = [
                ast.unparse(node)
                for node in ast.walk(ast.parse(text))
                if isinstance(node, ast.Attribute)
                and re.fullmatch(r"_[a-z_]*[a-z]", node.attr)
                and ast.unparse(node.value) != "self"
            ]
            assert not private, path


def test_the_callers_hydra_is_left_as_it_was(own, tmp_path):
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs/app.yaml").write_text("answer: 42")
    with hydra.initialize_config_dir(str(tmp_path / "theirs"), "theirs", version_base="1.2"):
        loader = GlobalHydra.instance().config_loader()
        compose_job(["callbacks=own"], tmp_path)
        assert GlobalHydra.instance().config_loader() is loader and not HydraConfig.initialized()
        config = hydra.compose("app", return_hydra_config=True)
        assert (config.answer, config.hydra.job.name) == (42, "theirs")
        assert str(hydra.version.getbase()) == "1.2"
    with hydra.initialize_config_dir(str(tmp_path / "theirs"), version_base="1.3"):
        assert GlobalHydra.instance().config_loader().get_group_options("callbacks") == []


@pytest.mark.parametrize(
    "words",
    [
        "+model.new=3 ++model.new=4 +model.more={a:1} model.more.a=2",
        "data={step:1h} +data.unit=W pv.kwp=[4,2.5] model.transforms.0=x",
        "model.window=3 ~model.dropout",
    ],
)
def test_values_are_set_as_hydra_sets_them(shipped, words):
    whole = shipped.load(words.split())
    expected = OmegaConf.masked_copy(whole, [key for key in whole if key != "hydra"])
    assert shipped.job(words.split()).config == OmegaConf.to_object(expected)


def test_a_declared_key_needs_no_other_edit(shipped, monkeypatch):
    before, key = identity(shipped.job([]), "data"), Key("some names", "name", many=True)
    monkeypatch.setitem(defaults.TRAIN_KEYS, "data.later", key)
    job = compose_job([as_override("data.later=[1,a (b)]", multirun=False)])
    assert job.source_keys["later"] == ["1", "a (b)"]
    assert identity(compose_job([]), "data") == before != identity(job, "data")
    assert parse_words(["data.later=[1,a]"], DATA_KEYS | {"data.later": key}) == {
        "data.later": ["1", "a"]
    }
    monkeypatch.undo()
    defaults.register_keys()


def test_the_page_of_keys_is_current():
    script = runpy.run_path(str(ROOT / "scripts/keys.py"))
    written = script["PAGE"].read_text(encoding="utf-8")
    assert written == script["page"](), "Run python scripts/keys.py"


@pytest.mark.parametrize(
    "words",
    [
        "model=shell model.encoder._target_=parts.Part",
        "model=blend model.members=[ar,{model:shell,encoder:{_target_:parts.Part}}]",
        "model=own",
    ],
)
def test_a_users_module_is_imported_and_counts_wherever_it_is_named(own, tmp_path, words):
    job = own.job(words.split())
    before = identity(job, "data")
    assert "parts" in sys.modules
    (tmp_path / "parts.py").write_text("VERSION = 2")
    assert identity(job, "data") != before


@pytest.mark.parametrize("words", ["model=shell", "model=blend model.members=[shell]"])
def test_a_missing_value_is_named(own, words):
    with pytest.raises(
        HeliocastError, match=r"Give one, as model\.encoder\._target_=module\.Class"
    ):
        own.job(words.split())


def test_callbacks_count_and_loggers_do_not(own, tmp_path):
    job, plain = own.job(["callbacks=own", "logger=own"]), own.job(["logger=null"])
    assert {"hooks", "scribe"} <= set(sys.modules) and plain.section("logger", tmp_path) == {}
    assert job.section("callbacks", tmp_path)["one"]["to"] == f"{tmp_path}/one"
    before = identity(job, "data")
    assert before == identity(own.job(["callbacks=own", "logger=csv"]), "data")
    assert before != identity(plain, "data")
    (tmp_path / "hooks.py").write_text("VERSION = 2")
    assert identity(job, "data") != before


def test_keys_that_cannot_change_a_result_do_not_count(shipped):
    words = ["name=x", "score.rank_by=mae", "score.reference=ar", "sample=3", "figures=false"]
    job, plain = shipped.job(words), shipped.job([])
    assert identity(job, "data") == identity(plain, "data")
    assert (job.name, shipped.job(words[1:]).name) == ("x", "lstm")


def test_a_later_model_key_counts_only_away_from_its_default(shipped, monkeypatch):
    def changed(**keys):
        members = [member | keys for member in old.config["model"]["members"]]
        config = old.config | {"model": old.config["model"] | {"members": members}}
        return identity(Job(old.name, old.model, config), "data")

    old = shipped.job(["model=blend", "model.members=[gbm]"])
    before = changed()
    later = {**defaults.model_defaults("gbm"), "dropout": 0.1}  # a key that other models had
    monkeypatch.setattr(identities, "model_defaults", lambda kind: later)
    assert changed(dropout=0.1) == before != changed(dropout=0.2)


@pytest.mark.parametrize("words", ["model=lstm", "model=best", "model=mlp experiment=lauret"])
def test_the_cap_on_examples_counts_only_away_from_the_models_own(shipped, words):
    job = shipped.job(words.split())
    before = identity(job, "data")
    assert identity(shipped.job([*words.split(), "model.max_examples=9"]), "data") != before
    for network in job.config["model"].get("members", [job.config["model"]])[:4]:
        del network["max_examples"]
    assert identity(job, "data") == before


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("model.covariates=false model.refit=false", {"covariates": False, "refit": False}),
        ("model.transforms=[clear_sky_index]", {"transforms": ["clear_sky_index"]}),
        ("experiment=plain", {"transforms": ["clear_sky_index"]}),
        ("experiment=lauret", {"night": "drop", "night_zenith": 80}),
    ],
)
def test_the_keys_of_every_model_reach_a_blends_members(own, words, expected):
    job = own.job(["model=best", *words.split()])
    assert all(expected.items() <= member.items() for member in job.config["model"]["members"])
    assert all(f"model.{key}" in job.flat_settings() for key in expected)


def test_members_keep_their_own_settings_and_pass_the_blends_on(shipped):
    members = "model.members=[lstm,{model:ar,night:drop},tsknn_ro]"
    lstm, ar, inner = shipped.job(["model=blend", members, "model.night=clock"]).config["model"][
        "members"
    ]
    assert lstm["transforms"] == ["clear_sky_index", "standardise"]
    nights = [member["night"] for member in (lstm, ar, *inner["members"])]
    assert nights == ["clock", "drop", "clock", "clock"]


def test_a_member_is_composed_as_the_model_alone_is(own, tmp_path):
    alone = own.job(["model=child"]).config["model"]
    assert (alone["kind"], alone["window"]) == ("ar", 3)
    blend = ["model=blend", "model.members=[child]"]
    assert own.job(blend).config["model"]["members"] == [alone]
    searched = compose_job([*blend, f"hydra.searchpath=['file://{tmp_path.as_posix()}']"])
    assert searched.config["model"]["members"] == [alone]


@pytest.mark.parametrize(
    ("words", "unread"),
    [
        ("+optimizer=sgd +ckpt_path=x", ["optimizer", "ckpt_path"]),
        ("+split.gap=1d ++score.by=x", ["split.gap", "score.by"]),
        ("model=tsknn_ro model.days=7 +model.window=4", ["model.window"]),
        ("+rate=0.1 model.learning_rate=${rate} +tag=a hydra.run.dir=${tag}", []),
        ("model=best experiment=lauret callbacks=stock ++trainer.max_epochs=1", []),
    ],
)
def test_an_added_key_that_nothing_reads_gets_one_warning(caplog, words, unread):
    composer = Composer()
    for _ in range(2):
        composer.job(words.split())
    assert re.findall(r"(\S+) has no effect", caplog.text) == unread
