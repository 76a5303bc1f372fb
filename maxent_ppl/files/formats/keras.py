"""Read Keras's weights and configuration from a file or a live model, without importing Keras."""

import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np

from maxent_ppl.support.tensors import is_instance
from maxent_ppl.support.types import Unchecked, UserModel

from .flatten import KerasModel, Nested
from .hdf5 import read_hdf5

WEIGHTS = "model.weights.h5"


def read_archive(path: Path) -> dict[str, Nested]:
    with zipfile.ZipFile(path) as archive:
        return read_hdf5(path, io.BytesIO(archive.read(WEIGHTS)))


def stored_model(path: Path, container: str) -> KerasModel | None:
    """Return the model that a .keras or an .h5 file describes, or None if it describes none."""
    if container == "Keras":
        with zipfile.ZipFile(path) as archive:
            if not {"config.json", "metadata.json"} <= set(archive.namelist()):
                return None
            version = json.loads(archive.read("metadata.json")).get("keras_version", "3")
            return KerasModel(_text(archive.read("config.json")), str(version), None)
    if container != "HDF5":
        return None
    import h5py

    with h5py.File(path, "r") as file:
        if "model_config" not in file.attrs:
            return None
        configuration, version = file.attrs["model_config"], file.attrs.get("keras_version", "2")
        return KerasModel(_text(configuration), _text(version), "model_weights/")


def is_model(value: Unchecked) -> bool:
    return is_instance(value, "keras", "Model") or is_instance(value, "tf_keras", "Model")


def live_weights(model: UserModel) -> dict[str, np.ndarray]:
    """Return the model's arrays, each under the path of its layers and Keras's name for it."""
    if not hasattr(model, "layers"):
        names = [weight.name.rpartition("/")[2] for weight in model.weights]
        unique = [name if names.count(name) == 1 else f"{i}/{name}" for i, name in enumerate(names)]
        return dict(zip(unique, model.get_weights(), strict=True))
    return {
        f"{layer.name}/{name}": array
        for layer in model.layers
        for name, array in live_weights(layer).items()
    }


def live_model(model: UserModel) -> KerasModel:
    kind = type(model)
    library = "keras" if is_instance(model, "keras", "Model") else "tf_keras"
    entry = {"class_name": kind.__name__, "module": kind.__module__, "config": {}}
    if kind.__module__.startswith(library):  # a subclass's layers do not tell what it computes
        entry["config"] = model.get_config()
    return KerasModel(json.dumps(entry, default=str), sys.modules[library].__version__, "")


def _text(value: Unchecked) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
