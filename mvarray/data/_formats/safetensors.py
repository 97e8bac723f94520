"""safetensors files of data."""

import numpy as np

from mvarray._text import quoted
from mvarray.data._formats._dataset import Dataset
from mvarray.data._formats._named_arrays import ArrayInfo, choose_matrix
from mvarray.data._formats._options import ReadOptions

_DTYPE_KINDS = {"F": "f", "B": "f", "I": "i", "U": "u"}


def read(path: str, options: ReadOptions) -> Dataset:
    import safetensors

    try:
        with safetensors.safe_open(path, "np") as file:
            if (file.metadata() or {}).get("format", "").startswith("mvarray "):
                raise ValueError(f"this is a model, not data. {options.spelling.use_model}")
            slices = {name: file.get_slice(name) for name in file.keys()}  # noqa: SIM118
            types = {name: part.get_dtype() for name, part in slices.items()}

            def load(name: str) -> np.ndarray:
                if types[name].startswith(("F4", "F6", "F8")):
                    raise ValueError(f"{quoted(name)} has type {types[name]}. Save it as float16.")
                return _bfloat16(path, name) if types[name] == "BF16" else file.get_tensor(name)

            arrays = {
                name: ArrayInfo(tuple(part.get_shape()), _DTYPE_KINDS.get(types[name][0], "c"))
                for name, part in slices.items()
            }
            return choose_matrix(path, arrays, load, options)
    except safetensors.SafetensorError as error:
        raise ValueError(f"the safetensors file is truncated or damaged ({error}).") from error


def _bfloat16(path: str, name: str) -> np.ndarray:
    """NumPy has no such type. It is the upper half of a float32."""
    import safetensors

    with open(path, "rb") as file:
        tensor = dict(safetensors.deserialize(file.read()))[name]
    halves = np.frombuffer(tensor["data"], "<u2").reshape(tensor["shape"])
    return (halves.astype(np.uint32) << 16).view(np.float32)
