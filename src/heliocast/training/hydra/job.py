"""A job: the settings of one run, as plain data that no longer needs Hydra.

`make_job` takes a config that Hydra has composed. It resolves the interpolations, checks the
config's shape, fills in a blend's members, imports the user's modules and names the run. A key is
called typed if an override gives it, as on the command line, and not a YAML file.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from heliocast.core.errors import HeliocastError
from heliocast.core.keys import GROUPS, INCIDENTAL_KEY, SITE_KEY
from heliocast.evaluate.names import describe
from heliocast.evaluate.ranking import require_rank_score
from heliocast.models.registry import TORCH_MODULES, TRAINING_CLASSES, import_plugin, target_modules
from heliocast.training.hydra.defaults import (
    CONFIG_DIR,
    TRAIN_KEYS,
    flatten,
    read_yaml,
    root_keys,
    shared_defaults,
)
from heliocast.training.hydra.members import ComposeModel, for_inputs, with_members

# Keys that say how the data are read or the work is done. A run's name shows them only if swept.
ROUTINE_KEY = re.compile(
    rf"grid|hydra.*|split\.test_.*|trainer\.(?!max_epochs).*|pv\..*|{INCIDENTAL_KEY.pattern}"
    r"|data\.(?!step|clear_sky|past|scale|delay).*"
)
SECTIONS = ("data", "pv", "split", "score", "model", "module", "trainer")
INSTANTIATED = ("callbacks", "logger")  # groups whose entries name a class in `_target_`
BLEND_KEYS = ("kind", "members", "weights", "default_quantiles")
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
        experiment: The name of the experiment's config, if there is one.
    """

    name: str
    model: str
    config: dict[str, Any]
    blend_keys: dict[str, Any] = field(default_factory=dict)
    experiment: str | None = None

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
    config: DictConfig,
    hydra: DictConfig,
    overrides: Sequence[str],
    swept: Collection[str],
    compose_model: ComposeModel,
) -> Job:
    """The job of a composed config.

    Args:
        config: The config, without its `hydra` node.
        hydra: That node.
        overrides: The `key=value` words that the config was composed from.
        swept: The keys that vary in the job's sweep, which its name must show.
        compose_model: Gives the settings of a blend's member, by its name.
    """
    typed = dict(map(key_and_value, overrides))
    blend_keys = {}
    with _hydra_resolver(config, hydra):
        settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        _check_shape(settings)
        _check_values(settings)
        composed = settings["model"]
        if composed.get("kind") == "blend":
            blend_keys = _blend_keys(composed, typed)
            given = _given_model_keys(typed, hydra)
            settings["model"] = with_members(composed, given, compose_model)
    _import_users_modules(settings, hydra)
    model = str(hydra.runtime.choices.model).rpartition("/")[2]
    if settings["init_from"] is not None:
        # Only now, since no module that a saved model names may be imported.
        from heliocast.training.hydra.saved_settings import take_saved_settings  # slow to import

        given = {key.partition(".")[0] for key in _given_model_keys(typed, hydra)}
        values = {key: (composed | settings["model"]).get(key) for key in given}
        model = take_saved_settings(settings, model if "model" in typed else None, values)
    name = settings["name"]
    shown = [key for key in typed if key in swept or not (name or ROUTINE_KEY.fullmatch(key))]
    experiment = hydra.runtime.choices.get("experiment")
    return Job(short_name(name, model, typed, shown), model, settings, blend_keys, experiment)


def unread_keys(
    job: Job, config: DictConfig, hydra: DictConfig, overrides: Sequence[str]
) -> list[str]:
    """The keys that were added to the config, and that neither Heliocast nor a `${...}` reads.

    An unknown key of the data, the plant, the trainer or a single model is refused by what reads
    that section, so it is not listed here. The other arguments are those of `make_job`.
    """
    added = [str(key) for key in job.config if key not in root_keys()]
    for section in ("split", "score"):
        keys = [f"{section}.{key}" for key in job.config[section]]
        added += [key for key in keys if key not in TRAIN_KEYS]
    if job.blend_keys:
        given = _given_model_keys(dict(map(key_and_value, overrides)), hydra)
        read = {*BLEND_KEYS, *shared_defaults()}
        added += [f"model.{key}" for key in job.blend_keys if key in given and key not in read]
    if not added:
        return []
    interpolations = " ".join(re.findall(r"\$\{[^}]*", f"{config} {hydra}"))
    quoted_names = set(re.findall(r"[\w-]+", interpolations))
    return [key for key in added if key.rpartition(".")[2] not in quoted_names]


def short_name(name: str | None, model: str, typed: Mapping[str, str], keys: Sequence[str]) -> str:
    """A run's label, such as `lstm window=16`.

    It is `name` or else the model, and then the typed values of `keys`. Keys that choose a site are
    left out, and so are those that the name already quotes.
    """
    already_shown = re.findall(r"\$\{([\w.]+)}", typed.get("name", ""))
    already_shown.append("name" if name else "model")
    values = {
        key: typed[key]
        for key in keys
        if key in typed and key not in already_shown and not SITE_KEY.fullmatch(key)
    }
    return describe(name or model, values)


def key_and_value(override: str) -> tuple[str, str]:
    """The two sides of an override, as a user would write them: without `+` and quotes."""
    key, _, value = override.lstrip("+").partition("=")
    if key in GROUPS and value == "[]":
        return key, "null"
    return key, value.replace("'", "")


def _check_shape(config: dict[str, Any]) -> None:
    """Refuse a single value where a mapping of keys belongs."""
    for section in SECTIONS:
        if not isinstance(config.get(section), dict):
            raise HeliocastError(f"{section} is a group of keys. Set one as {section}.KEY=VALUE.")
    for group in INSTANTIATED:
        if not isinstance(config.get(group) or {}, dict):
            raise HeliocastError(f"A file in {group}/ maps names to entries with a _target_.")


def _check_values(config: dict[str, Any]) -> None:
    """Check the keys that every job needs, and put back as unset any that `~key` removed."""
    for name, key in TRAIN_KEYS.items():
        section, _, leaf = name.rpartition(".")
        parent = config[section] if section else config
        value = parent.setdefault(leaf, None)
        if value is None and key.default is not None:
            default = str(key.default).lower()
            raise HeliocastError(f"{name} needs a value. Give one, such as {name}={default}.")
    other_keys = config.keys() - {*INSTANTIATED, "trainer"}
    if any(RUN_FOLDER in str(config[key]) for key in other_keys):
        raise HeliocastError(
            "Only callbacks, logger and trainer can use the run's folder, as "
            "${hydra:runtime.output_dir}. In other keys, write the path out."
        )
    require_rank_score(config["score"]["rank_by"])
    if config["name"] is not None:
        name = str(config["name"]).strip()
        if not (name.isprintable() and 0 < len(name) <= MAX_NAME_LENGTH):
            raise HeliocastError(f"name takes one line of 1 to {MAX_NAME_LENGTH} characters.")
        config["name"] = name


def _blend_keys(blend: dict[str, Any], typed: Mapping[str, str]) -> dict[str, Any]:
    """The blend's own keys, for the run's record. `members` is there only as it was typed."""
    if "model.members" in typed:
        return blend | {"members": typed["model.members"]}
    return {key: value for key, value in blend.items() if key != "members"}


def _given_model_keys(typed: Mapping[str, str], hydra: DictConfig) -> set[str]:
    """The `model.*` keys that were typed or that the experiment sets, without their prefix.

    A composed config does not say which file set a key, so the experiment's files are read.
    """
    given = {key.removeprefix("model.") for key in typed if key.startswith("model.")}
    choices = hydra.runtime.choices
    if experiment := choices.get("experiment"):
        for file in (f"experiment/{experiment}.yaml", f"model/{experiment}/{choices.model}.yaml"):
            for folder in _config_folders(hydra):
                if (folder / file).is_file():
                    given.update(read_yaml(folder / file).get("model") or ())
                    break
    return given


def _config_folders(hydra: DictConfig) -> list[Path]:
    """The folders of config files, in the order in which Hydra searches them."""
    sources = hydra.runtime.config_sources
    return [Path(source.path) for source in sources if source.schema == "file"]


def _import_users_modules(settings: dict[str, Any], hydra: DictConfig) -> None:
    """Import the modules that a `_target_` names, which may lie in the user's config folder."""
    folders = [folder for folder in _config_folders(hydra) if folder != CONFIG_DIR]
    if settings["plugin"] is not None:
        import_plugin(str(settings["plugin"]), folders)
    sections = [settings.get(key) for key in ("model", "module", *INSTANTIATED)]
    # Naming one of torch's losses or optimisers shows no trust in the rest of its module.
    not_for_training = set(target_modules(sections, skip=TRAINING_CLASSES))
    for module in target_modules(sections):
        if module in TORCH_MODULES and module not in not_for_training:
            continue
        if not module.startswith("lightning."):  # needs no search, and takes seconds to import
            import_plugin(module, folders)


@contextmanager
def _hydra_resolver(config: DictConfig, hydra: DictConfig) -> Iterator[None]:
    """Let `${hydra:...}` resolve, as it does under `hydra.main`.

    A job's folder follows from its settings, so that stays `RUN_FOLDER` until it is known.
    """
    hydra_config: Any = HydraConfig.instance()
    callers_config = hydra_config.cfg
    if "${hydra:" in str(config):  # copying the node takes as long as composing a job
        hydra_config.cfg = OmegaConf.create({"hydra": OmegaConf.to_container(hydra)})
        hydra_config.cfg.hydra.runtime.output_dir = RUN_FOLDER
        hydra_config.cfg.hydra.run.dir = RUN_FOLDER
    try:
        yield
    finally:
        hydra_config.cfg = callers_config


def _in_folder(node: Any, folder: Path) -> Any:
    """A part of a config, with the run's real folder wherever it has `RUN_FOLDER`."""
    if isinstance(node, dict):
        return {key: _in_folder(value, folder) for key, value in node.items()}
    if isinstance(node, list):
        return [_in_folder(item, folder) for item in node]
    if isinstance(node, str):
        return node.replace(RUN_FOLDER, str(folder))
    return node
