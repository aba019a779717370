"""Saving and loading a trained model, as plain data: `model.json` and one file of arrays.

Loading runs no code from the folder. A model of an earlier format is migrated in memory.
"""

import hashlib
import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.core.files import as_path, atomic, write_json
from heliocast.core.settings import tuples
from heliocast.core.target import GHI
from heliocast.data.site_data import station_from
from heliocast.features.task import Task
from heliocast.forecast.engine import Engine, Provenance

Content = dict[str, Any]

FORMAT = 2  # a new format needs a step in `migrated`
MANIFEST = "model.json"
ID_DIGITS = 12


def save_engine(engine: Engine, folder: Path) -> None:
    """Write the model into `folder`, and give it its id.

    The arrays are named by their hash and the manifest goes last, so a save is all or none.
    """
    state = {
        f"{owner}/{name}": value
        for owner, part in engine.parts().items()
        for name, value in part.state.items()
    }
    texts = {name: value for name, value in state.items() if isinstance(value, str)}
    buffer = io.BytesIO()
    try:
        np.savez(
            buffer, allow_pickle=False, **{key: state[key] for key in state if key not in texts}
        )
    except ValueError as error:
        raise HeliocastError(
            f"The state of {engine.model} cannot be saved as plain data: {error}. "
            "Keep only numeric arrays and text in self.state."
        ) from None
    content = {
        "format": FORMAT,
        "run": engine.run,
        "model": engine.model,
        "settings": engine.settings,
        "task": asdict(engine.task),
        "seed": engine.seed,
        "stations": [asdict(station) for station in engine.stations],
        "provenance": {key: each for key, each in asdict(engine.provenance).items() if key != "id"},
        "texts": texts,
        "arrays": _hash(buffer.getvalue()),
    }
    arrays = _arrays_path(folder, content)
    with atomic(arrays) as scratch:
        scratch.write_bytes(buffer.getvalue())
    checksum = _checksum(content)
    write_json(folder / MANIFEST, content | {"checksum": checksum})
    engine.provenance.id = checksum[:ID_DIGITS]
    for stale in set(folder.glob("arrays-*.npz")) - {arrays}:
        stale.unlink()


def load_engine(path: str | Path) -> Engine:
    """The saved model in a run's folder, or in a copy of its `model` folder."""
    content, state = _read(_model_folder(path, "run"))
    engine = Engine(
        run=content["run"],
        model=content["model"],
        settings=content["settings"],
        task=Task(**tuples(content["task"])),
        seed=content["seed"],
        stations=[station_from(station) for station in content["stations"]],
    )
    engine.provenance = Provenance(id=content["checksum"][:ID_DIGITS], **content["provenance"])
    parts = engine.parts()
    for key, value in state.items():
        owner, _, name = key.partition("/")
        parts[owner].state[name] = value
    if engine.provenance.trained_from:
        engine.method.totals.state.setdefault("days", _days_of_training(engine.provenance))
    for pipeline in engine.pipelines():
        pipeline.restore()
    return engine


def read_manifest(path: str | Path, key: str) -> Content:
    """A saved model's `model.json`, checked. `key` is the setting that gave `path`, for errors."""
    return _read(_model_folder(path, key))[0]


def _model_folder(path: str | Path, key: str) -> Path:
    if not isinstance(path, str | Path):
        raise HeliocastError(f"Give the folder of a run, not {path!r}.")
    path = as_path(key, path)
    folder = path / "model" if (path / "model").is_dir() else path
    if not (folder / MANIFEST).is_file() and not any(folder.glob("arrays-*.npz")):
        raise HeliocastError(
            f"There is no saved model in {path}. Set {key}= to the folder of a finished run, "
            "or to a copy of its model folder."
        )
    return folder


def _days_of_training(provenance: Provenance) -> np.ndarray:
    """The days of the training period, counted from 1970, for a model that did not store them."""
    first = np.datetime64(str(provenance.trained_from)[:10])
    last = np.datetime64(str(provenance.trained_until)[:10])
    return np.arange(first, last).astype(int)


def _read(folder: Path) -> tuple[Content, Content]:
    """The manifest and the state, checked against their hashes."""
    try:
        manifest = (folder / MANIFEST).read_text(encoding="utf-8")
        content = json.loads(manifest)
        if content["format"] > FORMAT:
            raise HeliocastError(
                f"The model in {folder} has format {content['format']}, from a newer Heliocast; "
                f"this one reads up to format {FORMAT}. Upgrade Heliocast."
            )
        if content["checksum"] != _checksum(content):
            raise ValueError(f"{MANIFEST} has been altered")
        try:
            packed = _arrays_path(folder, content).read_bytes()
        except FileNotFoundError:
            if (folder / MANIFEST).read_text(encoding="utf-8") == manifest:
                raise
            return _read(folder)  # the model has been saved again meanwhile
        if _hash(packed) != content["arrays"]:
            raise ValueError("its arrays have been altered or cut short")
        with np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
            return migrated(content, {**arrays, **content["texts"]})
    except HeliocastError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise HeliocastError(
            f"The model in {folder} is damaged ({error}). Copy the folder again, or train anew."
        ) from None


def _arrays_path(folder: Path, content: dict[str, Any]) -> Path:
    return folder / f"arrays-{content['arrays'][:12]}.npz"


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _checksum(content: dict[str, Any]) -> str:
    """The hash of a manifest, without the checksum that it holds."""
    summed = {key: each for key, each in content.items() if key != "checksum"}
    return _hash(json.dumps(summed, sort_keys=True).encode())


def migrated(content: Content, state: Content) -> tuple[Content, Content]:
    """The manifest and the state of a model of any released format, in the present one."""
    if content["format"] < 2:
        content, state = _to_format_2(content, state)
    return content, state


def _to_format_2(content: Content, state: Content) -> tuple[Content, Content]:
    """Format 1 kept the layout in the source, and the mean values in the pipeline.

    Its target was always GHI.
    """
    stations = [
        {
            "site": site,
            "source": {key: source[key] for key in source if key != "layout"} | {"pv": {}},
            "layout": source["layout"],
            "target": asdict(GHI),
        }
        for site, source in zip(content["sites"], content["sources"], strict=True)
    ]
    renamed = {key.replace(".pipeline/mean_", ".preprocessor/mean_"): state[key] for key in state}
    return content | {"stations": stations, "provenance": {}}, renamed
