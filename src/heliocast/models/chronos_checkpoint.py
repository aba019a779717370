"""Finds a Chronos checkpoint, on the Hugging Face hub or in a folder, and loads it as plain data.

A saved model may name any checkpoint. So only its sizes and its safetensors are read: neither a
pickle, nor a key of its config that makes transformers fetch code.
"""

import hashlib
import json
import re
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from heliocast.core.errors import HeliocastError

CONFIG = "config.json"
WEIGHTS = "model.safetensors"
HUB_NAME = re.compile(r"\w[\w.-]*/[\w.-]+")
CONFIG_KEYS = """
    chronos_config d_ff d_kv d_model decoder_start_token_id dense_act_fn eos_token_id
    feed_forward_proj layer_norm_epsilon num_decoder_layers num_heads num_layers pad_token_id
    reg_token_id relative_attention_max_distance relative_attention_num_buckets rope_theta
    vocab_size
"""
NETWORKS_IN_MEMORY = 2


def require_extra() -> None:
    if not find_spec("chronos"):
        raise HeliocastError(
            "model=chronos needs the extra chronos, which is not installed. In Heliocast's "
            'checkout, with its environment active, run: pip install -e ".[chronos]"'
        )


def locate(checkpoint: str, revision: str | None = None) -> Path:
    """The folder of that name, or else that of the hub's model, which is downloaded once."""
    folder = Path(checkpoint).expanduser()
    if folder.is_dir():
        return folder.resolve()
    advice = "Give a model of the hub, such as amazon/chronos-2, or a folder with its files."
    if not HUB_NAME.fullmatch(checkpoint):
        raise HeliocastError(f"model.checkpoint={checkpoint} is not a folder. {advice}")
    from huggingface_hub import hf_hub_download

    try:
        folder = Path(hf_hub_download(checkpoint, CONFIG, revision=revision)).parent
        _read_config(folder)  # before a large download
        hf_hub_download(checkpoint, WEIGHTS, revision=folder.name)
    except HeliocastError:
        raise
    except Exception as error:  # the hub's client raises many kinds of error
        raise HeliocastError(
            f"model.checkpoint={checkpoint} is not a folder, and cannot be downloaded "
            f"({_first_line(error)}). Check the name and the connection. {advice}"
        ) from None
    return folder


def checksum(folder: Path) -> str:
    """The hash of the checkpoint's two files."""
    hashes = []
    for name in (CONFIG, WEIGHTS):
        if not (folder / name).is_file():
            raise HeliocastError(
                f"{folder} has no {name}. Set model.checkpoint to a folder with {CONFIG} and "
                f"{WEIGHTS}."
            )
        with (folder / name).open("rb") as file:
            hashes.append(hashlib.file_digest(file, "sha256").digest())
    return hashlib.sha256(b"".join(hashes)).hexdigest()


@lru_cache(NETWORKS_IN_MEMORY)
def load(folder: Path, expected_checksum: str) -> Any:
    """Chronos's own pipeline for this checkpoint. All the copies of a model share it."""
    if checksum(folder) != expected_checksum:
        raise HeliocastError(
            f"The checkpoint in {folder} is not the one that this model was made with. "
            "Put that one back, or train again."
        )
    config = _read_config(folder)
    import torch
    from chronos import Chronos2Model, Chronos2Pipeline, ChronosBoltPipeline
    from chronos.chronos_bolt import ChronosBoltModelForForecasting
    from safetensors.torch import load_file
    from transformers.utils.logging import disable_progress_bar

    disable_progress_bar()
    pipeline, network = Chronos2Pipeline, Chronos2Model
    if config["chronos_pipeline_class"] == "ChronosBoltPipeline":
        pipeline, network = ChronosBoltPipeline, ChronosBoltModelForForecasting
    sizes = {key: config[key] for key in CONFIG_KEYS.split() if key in config}
    try:
        loaded, report = network.from_pretrained(
            None,
            config=network.config_class(**sizes),
            state_dict=load_file(folder / WEIGHTS),
            dtype=torch.float32,
            output_loading_info=True,
        )
        if report["missing_keys"]:
            raise ValueError(f"it lacks {len(report['missing_keys'])} of its tensors")
    except Exception as error:  # each library raises its own kinds of error
        raise HeliocastError(
            f"The checkpoint in {folder} is damaged ({_first_line(error)}). Copy it again."
        ) from None
    return pipeline(model=loaded)


def _read_config(folder: Path) -> dict[str, Any]:
    try:
        config = json.loads((folder / CONFIG).read_bytes())
        if config["chronos_pipeline_class"] in ("Chronos2Pipeline", "ChronosBoltPipeline"):
            return config
    except (ValueError, KeyError, TypeError):
        pass
    raise HeliocastError(
        f"{folder / CONFIG} describes neither Chronos-2 nor Chronos-Bolt. Set model.checkpoint to "
        "one of those, such as amazon/chronos-2 or amazon/chronos-bolt-tiny."
    )


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__
