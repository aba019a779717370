"""From a composed config to the plain settings of one run.

Giving the members of a blend all their settings.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.keys import GROUPS, INCIDENTAL_KEY, SITE_KEY
from heliocast.evaluate.names import describe
from heliocast.evaluate.ranking import require_rank_score
from heliocast.models.registry import import_plugin, target_modules
from heliocast.training.hydra.defaults import (
    CONFIG_DIR,
    TRAIN_KEYS,
    flatten,
    read_yaml,
    shared_defaults,
)
from heliocast.training.hydra.errors import explained

MAX_DEPTH = 5  # of blends within blends
WITH_NWP = "with_nwp"  # a member's settings for when it reads weather forecasts


def with_members(
    model: dict[str, Any], given: Collection[str], folders: Sequence[Path], depth: int = 0
) -> dict[str, Any]:
    """A blend's settings with each member's in full. Any other model's are returned as they are.

    The keys that every model has reach the members if they are in `given`, or if the blend changes
    their defaults. They win over a member's file, but not over its entry in `members`.
    """
    if model.get("kind") != "blend":
        return model
    if not isinstance(model.get("members"), list) or depth > MAX_DEPTH:
        raise HeliocastError("model.members takes a list of other models, such as [lstm,gbm].")
    shared = {
        key: model[key]
        for key, default in shared_defaults().items()
        if key in model and (key in given or model[key] != default)
    }
    members = [_member(member, shared, folders, depth) for member in model["members"]]
    return {"kind": "blend", "members": members, "weights": model.get("weights")}


def for_inputs(model: dict[str, Any], has_nwp: bool) -> dict[str, Any]:
    """The settings with each member's `with_nwp` either applied or dropped."""
    settled = {key: value for key, value in model.items() if key != WITH_NWP}
    if model.get("kind") == "blend":
        return settled | {"members": [for_inputs(each, has_nwp) for each in model["members"]]}
    return settled | (model.get(WITH_NWP, {}) if has_nwp and model.get("covariates") else {})


def _member(
    member: Any, shared: dict[str, Any], folders: Sequence[Path], depth: int
) -> dict[str, Any]:
    """From a name, or from a mapping of `model` and the settings to change."""
    changes = dict(member) if isinstance(member, dict) else {"model": member}
    name = str(changes.pop("model", None))
    files = {path.stem: path for folder in folders[::-1] for path in folder.glob("model/*.yaml")}
    if name not in files:
        raise HeliocastError(
            f"model.members names {name}, which is unknown. {did_you_mean(name, files)}"
        )
    if WITH_NWP in changes:
        if not isinstance(changes[WITH_NWP], dict):
            raise HeliocastError(f"{WITH_NWP} takes settings in braces, such as {{window:4}}.")
        changes[WITH_NWP] = {k: v for k, v in changes[WITH_NWP].items() if k not in shared}
    own = {**shared_defaults(), **read_yaml(files[name]), **shared}
    merged = OmegaConf.merge({"model": own}, {"model": changes})
    plain: Any = OmegaConf.to_container(merged, resolve=True, throw_on_missing=True)
    return with_members(plain["model"], shared | changes, folders, depth + 1)


# Keys that say how the data are read or the work is done, which a name needs only in a sweep.
ROUTINE_KEY = re.compile(
    rf"grid|hydra.*|split\.test_.*|trainer\.(?!max_epochs).*|pv\..*|{INCIDENTAL_KEY.pattern}"
    r"|data\.(?!step|clear_sky|past|scale|delay).*"
)
SECTIONS = ("data", "pv", "split", "score", "model", "trainer")
INSTANTIATED = ("callbacks", "logger")
MAX_NAME_LENGTH = 200
RUN_FOLDER = "<run folder>"  # what `${hydra:runtime.output_dir}` is in `Job.config`


@dataclass(frozen=True)
class Job:
    """One run's settings as plain data.

    Attributes:
        name: What the run's tables call it: `name=`, or the model and the typed settings.
        model: The name of the model's config.
        config: The resolved config, with a blend's members in full.
        blend_keys: A blend's own keys, which in `config` have gone into its members.
    """

    name: str
    model: str
    config: dict[str, Any]
    blend_keys: dict[str, Any] = field(default_factory=dict)

    @property
    def source_keys(self) -> dict[str, Any]:
        """The `data.*` and `pv.*` keys, as `resolve_sources` takes them."""
        return {**self.config["data"], "pv": self.config["pv"]}

    def for_inputs(self, has_nwp: bool) -> "Job":
        """The job as it runs on data with or without weather forecasts."""
        model = for_inputs(self.config["model"], has_nwp)
        return replace(self, config=self.config | {"model": model})

    def section(self, name: str, folder: Path) -> dict[str, Any]:
        """The keys of `callbacks`, `logger` or `trainer`, for a run in this folder."""
        return _in_folder(self.config.get(name) or {}, folder)

    def flat_settings(self) -> dict[str, Any]:
        """Dotted keys with primitive values, for `run.json` and TensorBoard."""
        config = {key: value for key, value in self.config.items() if key != "logger"}
        return {"model": self.model, **flatten(config), **flatten(self.blend_keys, "model.")}


def make_job(
    config: DictConfig, hydra: DictConfig, overrides: Sequence[str], swept: Collection[str]
) -> Job:
    """`hydra` is the `hydra` node of the composed config, and `swept` the keys that vary."""
    sources, choices = hydra.runtime.config_sources, hydra.runtime.choices
    folders = [Path(source.path) for source in sources if source.schema == "file"]
    typed = dict(map(key_and_value, overrides))
    blend_keys = {}
    with explained(), _hydra_resolver(config, hydra):
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        _check(plain)
        if (blend := plain["model"]).get("kind") == "blend":
            blend_keys = blend | {"members": typed.get("model.members")}
            if "model.members" not in typed:
                del blend_keys["members"]
            plain["model"] = with_members(blend, _given(typed, choices, folders), folders)
    for module in target_modules([plain.get(key) for key in ("model", *INSTANTIATED)]):
        if not module.startswith("lightning."):  # needs no search, and takes seconds to import
            import_plugin(module, [folder for folder in folders if folder != CONFIG_DIR])
    model = str(choices.model).rpartition("/")[2]
    name = plain["name"]
    named = [key for key in typed if key in swept or not (name or ROUTINE_KEY.fullmatch(key))]
    return Job(short_name(name, model, typed, named), model, plain, blend_keys)


def short_name(name: str | None, model: str, typed: Mapping[str, str], keys: Sequence[str]) -> str:
    """`name` or else the model, and the typed values of those `keys` that it does not tell."""
    told = ["name" if name else "model", *re.findall(r"\$\{([\w.]+)}", typed.get("name", ""))]
    shown = [key for key in keys if key in typed and not (key in told or SITE_KEY.fullmatch(key))]
    return describe(name or model, {key: typed[key] for key in shown})


def key_and_value(override: str) -> tuple[str, str]:
    """Without Hydra's prefixes and quotes."""
    key, _, value = override.lstrip("+").partition("=")
    return key, "null" if key in GROUPS and value == "[]" else value.replace("'", "")


def _check(config: dict[str, Any]) -> None:
    """Also gives back the optional keys that `~key` has removed, as unset."""
    for section in SECTIONS:
        if not isinstance(config.get(section), dict):
            raise HeliocastError(f"{section} is a group of keys. Set one as {section}.KEY=VALUE.")
    for group in INSTANTIATED:
        if not isinstance(config.get(group) or {}, dict):
            raise HeliocastError(f"A file in {group}/ maps names to entries with a _target_.")
    for name, key in TRAIN_KEYS.items():
        section, _, leaf = name.rpartition(".")
        value = (config[section] if section else config).setdefault(leaf, None)
        if value is None and key.default is not None:
            default = str(key.default).lower()
            raise HeliocastError(f"{name} needs a value. Give one, such as {name}={default}.")
    if any(RUN_FOLDER in str(config[key]) for key in config.keys() - {*INSTANTIATED, "trainer"}):
        raise HeliocastError(
            "Only callbacks, logger and trainer can use the run's folder, as "
            "${hydra:runtime.output_dir}. In other keys, write the path out."
        )
    require_rank_score(config["score"]["rank_by"])
    if config["name"] is not None:
        name = config["name"] = str(config["name"]).strip()
        if not (name.isprintable() and 0 < len(name) <= MAX_NAME_LENGTH):
            raise HeliocastError(f"name takes one line of 1 to {MAX_NAME_LENGTH} characters.")


def _given(typed: Mapping[str, str], choices: Any, folders: Sequence[Path]) -> set[str]:
    """The `model.*` keys that were typed or that the experiment sets, without their prefix."""
    given = {key.removeprefix("model.") for key in typed if key.startswith("model.")}
    if experiment := choices.get("experiment"):
        for file in (f"experiment/{experiment}.yaml", f"model/{experiment}/{choices.model}.yaml"):
            paths = [folder / file for folder in folders if (folder / file).is_file()]
            given.update(read_yaml(paths[0]).get("model") or () if paths else ())
    return given


@contextmanager
def _hydra_resolver(config: DictConfig, hydra: DictConfig) -> Iterator[None]:
    """Let `${hydra:...}` resolve, as it does under `hydra.main`.

    A job's folder follows from its settings, so that stays `RUN_FOLDER` until it is known.
    """
    current: Any = HydraConfig.instance()
    callers = current.cfg
    if "${hydra:" in str(config):  # copying the node takes as long as composing a job
        current.cfg = OmegaConf.create({"hydra": OmegaConf.to_container(hydra)})
        node = current.cfg.hydra
        node.runtime.output_dir = node.run.dir = RUN_FOLDER
    try:
        yield
    finally:
        current.cfg = callers


def _in_folder(node: Any, folder: Path) -> Any:
    if isinstance(node, dict):
        return {key: _in_folder(value, folder) for key, value in node.items()}
    if isinstance(node, list):
        return [_in_folder(item, folder) for item in node]
    return node.replace(RUN_FOLDER, str(folder)) if isinstance(node, str) else node
