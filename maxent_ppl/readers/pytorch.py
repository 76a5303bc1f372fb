"""PyTorch files, through torch's own restricted unpickler."""

import pickle
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError

LEGACY_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_SAFE_SINCE = "2.6"  # before it, a file could run code in spite of weights_only


def read_pytorch(path: Path) -> Any:
    try:
        import torch
    except ImportError:
        torch = None
    if torch is None or torch.__version__ < _SAFE_SINCE:
        raise InputError(
            f"{path} is a PyTorch file, and reading it needs torch {_SAFE_SINCE} or later. "
            "Run: pip install 'torch>=2.6'. Or save the weights as .npz or safetensors."
        )
    # Leaving the block forgets what it allowed, so leave the user's own entries out of it.
    known = torch.serialization.get_safe_globals()
    allowed = torch.serialization.safe_globals([g for g in _numpy_globals() if g not in known])
    try:
        with path.open("rb") as file, allowed, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about pickle protocols and storage classes
            return torch.load(file, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError) as error:
        found = re.search(r"GLOBAL ([\w.]+)|(TorchScript)", str(error))
        if found is None:
            raise
        raise InputError(
            f"{path} holds a Python object ({found[1] or found[2]}), and loading it could run "
            "code. Save only the weights: torch.save(model.state_dict(), path)."
        ) from None


def _numpy_globals() -> list[Any]:
    """What a checkpoint needs for NumPy numbers, such as its losses; not for object arrays."""
    makers = [np.empty(0).__reduce__()[0], np.float64(0).__reduce__()[0]]
    numpy_1 = [(maker, f"numpy.core.multiarray.{maker.__name__}") for maker in makers]  # type: ignore[union-attr]
    dtypes = {type(np.dtype(code)) for code in "?bhilqBHILQefdU"}
    return [np.ndarray, np.dtype, *makers, *numpy_1, *dtypes]


def is_tensor(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def to_numpy(tensor: Any) -> np.ndarray:
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.detach().to_dense()
    if tensor.is_floating_point() and tensor.dtype.itemsize < 4:
        tensor = tensor.float()  # exact; NumPy has no bfloat16
    return tensor.numpy(force=True)
