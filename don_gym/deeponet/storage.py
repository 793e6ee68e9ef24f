"""Reads and checks the model file, which ``Surrogate.save`` writes."""

from pathlib import Path
from typing import Any

import numpy as np

from don_gym.archive import FORMAT_VERSION, read_archive
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.surrogate import ARRAYS, GROUPS, HEADER, Surrogate
from don_gym.errors import InputError
from don_gym.files import PathLike

SHIPPED = ("pendulum", "cartpole", "predator_prey", "lorenz", "generator")


def unpack(header: dict[str, Any], arrays: dict[str, np.ndarray], path: PathLike) -> Surrogate:
    """The inverse of ``Surrogate._pack``. The kernels check no index, so every shape is checked here."""

    def group(name: str) -> dict[str, np.ndarray]:
        return {key.split("/", 1)[1]: array for key, array in arrays.items() if key.startswith(f"{name}/")}

    try:
        fields = {name: header[name] for name in HEADER if name in header}
        fields |= {name: arrays[name] for name in ARRAYS} | {name: group(name) for name in GROUPS}
        fields |= {name: tuple(value) for name, value in fields.items() if name.endswith("_names")}
        a = Architecture(**header["architecture"])
        model = Surrogate(a, Scaling(**group("scaling")), **fields)
        n, m = a.states, a.inputs
        shapes = {f"weights/{name}": (model.members, *shape) for name, shape in a.weight_shapes().items()}
        shapes |= {f"scaling/{name}": (a.features,) for name in ("center", "width")}
        shapes |= {f"scaling/{name}": (n,) for name in ("offset", "scale", "spread")}
        shapes |= {
            "scaling/max_step": (),
            "starts": (len(model.starts), n),
            "domain": (2, n + m),
            "limits": (2, n),
        }
        for name, shape in shapes.items():
            if arrays[name].shape != shape:
                raise ValueError(f"{name} has shape {arrays[name].shape}, not {shape}")
            if name not in ("domain", "limits") and not np.isfinite(arrays[name]).all():
                raise ValueError(f"{name} is not finite")
        if (len(model.state_names), len(model.input_names)) != (n, m) or model.max_step <= 0:
            raise ValueError("its names or its longest step do not fit its network")
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error!r}.") from None
    return model


def load(source: PathLike) -> Surrogate:
    """Open a model file, or a shipped model by name: pendulum, cartpole, predator_prey, lorenz, generator."""
    if source in SHIPPED:
        source = Path(__file__).parents[1] / "pretrained" / f"{source}.safetensors"
    elif not Path(source).exists():
        raise InputError(f"There is no model file at {source}. The shipped models are {', '.join(SHIPPED)}.")
    return unpack(*read_archive(source, "model", FORMAT_VERSION), source)
