"""A job's identity: the hash by which a sweep finds its folder, and a run its checkpoints.

Folders must be found again after an upgrade. So a key that release 96f5803 did not have counts only
where it differs from its default, and adding a key needs no change here.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from heliocast.core.keys import INCIDENTAL_KEY
from heliocast.models.registry import users_code
from heliocast.training.hydra.defaults import (
    CONFIG_DIR,
    TRAIN_KEYS,
    flatten,
    model_defaults,
    read_yaml,
)
from heliocast.training.hydra.job import Job

IDENTITY_DIGITS = 12
# These keys say where the data lie. The identity has a hash of the data's content instead.
PLACE_KEYS = {"data.path", "data.sites", "data.site", "data.nwp", "data.events"}

# The keys of release 96f5803, which always count. These lists never change.
FIRST_KEYS = """
    data.latitude data.longitude data.altitude data.timezone data.local_timezone data.label
    data.time data.date_order data.ghi data.unit data.scale data.step data.clear_sky data.past
    horizon issue_at hours quantiles split.test_start split.test_end split.test_length
    split.train_length split.validation_length split.refit_every score.max_zenith seed
"""
_SHARED = "kind transforms strategy night night_zenith covariates refit"
_TRAINING = "epochs batch_size learning_rate patience"
_NETWORK = f"""
    window context day_of_year dense_layers dense_units activation dropout loss weight_decay
    schedule drop_period drop_factor {_TRAINING}
"""
# The training keys that networks have gained since that release.
_LATER_TRAINING = ("lead_weights", "criterion", "optimizer", "scheduler", "max_examples")
FIRST_MODEL_KEYS = {
    "ar": f"loss window intercept day_of_year solver {_TRAINING}",
    "arima": "p d q max_examples",
    "blend": "members weights",
    "cnn": f"conv_layers kernels kernel_size pooling {_NETWORK}",
    "exponential_smoothing": "smoothing order",
    "gbm": """
        window day_of_year objective trees early_stopping learning_rate leaves leaf_examples
        feature_fraction max_examples
    """,
    "gp": "window day_of_year loss inducing_points max_examples",
    "lasso": "window day_of_year loss alpha max_examples",
    "lstm": f"lstm_layers lstm_units {_NETWORK}",
    "mlp": _NETWORK,
    "moving_average": "window",
    "nnr": "window neighbours radius weights max_examples",
    "pretrained": f"weight_decay {_TRAINING}",
    "sarima": "p d q seasonal_p seasonal_d seasonal_q max_examples",
    "sdp": "days basis knots harmonics estimator degrees_of_freedom",
    "seasonal_persistence": "days",
    "snnr": "window seasons neighbours radius weights max_examples",
    "svr": "window day_of_year loss gamma cost epsilon max_examples",
    "tsknn": "days neighbours multi_step deduct_mean",
}


def identity(job: Job, data: object) -> str:
    """A hash that runs share just if they have the same settings, data and user's code.

    Args:
        data: The hash of the data, or whatever stands for data that could not be read.
    """
    model = _counted_model_settings(job.config["model"], _own_cap(job))
    flat = flatten(job.config | {"model": model})
    settings = {key: value for key, value in flat.items() if _counts(key, value)}
    if start := job.config.get("init_from"):  # it counts by its content too
        from heliocast.forecast.storage import read_manifest  # slow to import

        settings["init_from"] = read_manifest(start, "init_from")["checksum"]
    code = users_code([model, job.config.get("callbacks"), job.config.get("module")], skip=())
    content = json.dumps([{"model": job.model, **settings}, model, code, data], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:IDENTITY_DIGITS]


def _counts(key: str, value: Any) -> bool:
    """Whether this setting is part of the identity."""
    if INCIDENTAL_KEY.fullmatch(key) or key in PLACE_KEYS:
        return False
    is_later_key = key in TRAIN_KEYS and key not in FIRST_KEYS.split()
    return not (is_later_key and value == TRAIN_KEYS[key].default)


def _own_cap(job: Job) -> dict[str, Any]:
    """The `max_examples` that a shipped file, such as `best` or a paper's, gives its networks."""
    for name in (f"{job.experiment}/{job.model}", job.model):
        file = CONFIG_DIR / f"model/{name}.yaml"
        if file.is_file():
            settings = read_yaml(file)
            settings = settings.get("model", settings)
            if "max_examples" in settings:
                return {"max_examples": settings["max_examples"]}
    return {}


def _counted_model_settings(model: Mapping[str, Any], own_cap: Mapping[str, Any]) -> dict[str, Any]:
    """A model's settings, and its members', without the later keys that are at their defaults."""
    kind = "" if model.get("_target_") else str(model.get("kind"))
    defaults = model_defaults(kind)
    # own_encoder's file is network.yaml, so none of its defaults were found and all its keys count.
    # Only the later training keys are left out at their defaults.
    if kind == "own_encoder":
        defaults = {**defaults, **{key: model_defaults("network")[key] for key in _LATER_TRAINING}}
    defaults = {**defaults, **own_cap}
    first_keys = f"{_SHARED} {FIRST_MODEL_KEYS.get(kind, '')}".split()
    counted = {
        key: value
        for key, value in model.items()
        if key in first_keys or key not in defaults or value != defaults[key]
    }
    if kind == "blend":
        counted["members"] = [
            _counted_model_settings(member, own_cap) for member in model["members"]
        ]
    return counted
