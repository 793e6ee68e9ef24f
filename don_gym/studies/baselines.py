"""What ``fit`` is compared with: the paper's DeepONet as the paper trains it, an FNN, and an FNN ensemble.

The FNN is that of Qin, Chen, Jakeman and Xiu (2021): one residual network of the state, the input and h. It
gets the increment form and the angles' sines and cosines, as the DeepONet does.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from don_gym.archive import read_archive, write_archive
from don_gym.compute.flow import batched
from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.network import Weights, apply, initial_weights
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError, whole
from don_gym.files import PathLike, claim
from don_gym.progress import progress_bar
from don_gym.studies.scores import Input, held_response
from don_gym.studies.training import Effort, prepare, train

FORMAT_VERSION = 1


def _predict(
    a: Architecture, weights: Weights, scaling: Scaling, x: Any, u: Any, h: Any, xp: ModuleType = jnp
) -> Any:
    """One member's states (..., n) a time ``h`` (...) after ``x``."""
    features = (a.encode(x, u, xp) - scaling.center) / scaling.width
    z = seen = xp.concatenate([features, 2 * h[..., None] / scaling.max_step - 1], axis=-1)
    for i in range(a.depth):
        z = xp.tanh(z @ weights[f"{i}/kernel"] + weights[f"{i}/bias"])
    rate = xp.concatenate([z, seen], axis=-1) @ weights["out/kernel"] + weights["out/bias"]
    return x + h[..., None] * scaling.scale * rate


@dataclass(frozen=True, eq=False, repr=False)
class Fnn:
    """A fitted FNN, or an ensemble that steps to its members' mean. ``fit_fnn`` makes one.

    It steps and rolls out as a ``Surrogate`` does under the direct scheme. Its fields are internal.
    """

    architecture: Architecture
    scaling: Scaling
    weights: dict[str, np.ndarray]
    recipe: dict[str, Any] = field(default_factory=dict)

    @property
    def members(self) -> int:
        """How many networks are averaged."""
        return len(self.weights["out/bias"])

    def member(self, index: int) -> "Fnn":
        """One network of an ensemble."""
        return replace(self, weights={name: array[[index]] for name, array in self.weights.items()})

    def step(self, x: ArrayLike, u: ArrayLike | None, h: ArrayLike) -> np.ndarray:
        """The states (..., n) a time ``h`` after ``x``. Steps beyond the data's longest are split evenly."""
        a = self.architecture
        state, action, dt, shape = batched(x, u, h, a.states, a.inputs)
        pieces = np.maximum(np.ceil(dt / self.scaling.max_step - 1e-9), 1)
        members = [{name: array[i] for name, array in self.weights.items()} for i in range(self.members)]
        for i in range(int(pieces.max(initial=1))):
            part = (i < pieces) * dt / pieces
            state = np.mean([_predict(a, w, self.scaling, state, action, part, np) for w in members], axis=0)
        return state.reshape(shape)

    def rollout(self, x0: ArrayLike, u: Input, times: ArrayLike) -> np.ndarray:
        """The states (T, ..., n) at ``times``, under a function of the time and the states."""
        return held_response(self, x0, u, times)

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write one safetensors file, which ``Fnn.load`` reads."""
        header = {"architecture": asdict(self.architecture), "recipe": self.recipe}
        arrays = self.weights | self.scaling._asdict()
        return write_archive(claim(path, overwrite=overwrite), "fnn", FORMAT_VERSION, header, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Fnn":
        """Read a file that ``save`` wrote."""
        header, arrays = read_archive(path, "fnn", FORMAT_VERSION)
        scaling = Scaling(*(arrays.pop(name) for name in Scaling._fields))
        return cls(Architecture(**header["architecture"]), scaling, arrays, header["recipe"])


def _initial_weights(a: Architecture, rng: np.random.Generator) -> Weights:
    shapes = dict(enumerate(pairwise([a.features + 1, *[a.width] * a.depth])))
    weights = {}
    for name, (inputs, outputs) in [*shapes.items(), ("out", (a.width + a.features + 1, a.states))]:
        gain = 0.1 if name == "out" else 0.7
        weights[f"{name}/kernel"] = gain * rng.standard_normal((inputs, outputs)) / np.sqrt(inputs)
        weights[f"{name}/bias"] = gain * rng.standard_normal(outputs) / np.sqrt(2)
    return weights


def fit_fnn(
    data: Transitions,
    *,
    angles: Sequence[int] = (),
    width: int = 24,
    depth: int = 2,
    members: int = 1,
    effort: Effort | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Fnn:
    """Fit the baseline to single steps with held inputs, by Adam and then Levenberg-Marquardt.

    Args:
        angles: the indices of the states that are angles in radians.
        width, depth: of the hidden layers.
        members: how many networks to fit, from different first weights.
        effort: how to train; ``Effort(iterations=0)`` leaves Adam alone.
    """
    if not isinstance(data, Transitions) or data.offsets is not None:
        raise InputError("fit_fnn takes Transitions whose inputs are held over each step.")
    members, rng = whole("members", members), np.random.default_rng(whole("seed", seed, 0))
    a = Architecture(
        len(data.state_names), len(data.input_names), angles=tuple(angles), width=width, depth=depth
    )
    (scaling, samples), effort, fitted = prepare(data, a), effort or Effort(), []
    for i in range(members):
        with progress_bar(f"Fitting FNN {i + 1} of {members}", 1, progress) as report:
            fitted.append(train(_predict, a, _initial_weights(a, rng), scaling, samples, effort, rng, report))
    weights = {name: np.stack([member[name] for member in fitted]) for name in fitted[0]}
    return Fnn(a, scaling, weights, {"samples": len(samples[0]), "seed": int(seed), **asdict(effort)})


def fit_plain_deeponet(
    data: Transitions, a: Architecture, effort: Effort, *, seed: int = 0, progress: bool = True
) -> Surrogate:
    """Train a DeepONet of a given size, its trunk net included, from random weights."""
    (scaling, samples), rng = prepare(data, a), np.random.default_rng(seed)
    with progress_bar("Fitting the baseline", 1, progress) as report:
        weights = train(apply, a, initial_weights(a, rng), scaling, samples, effort, rng, report)
    columns = [*data.state.T, *data.inputs.T]
    return Surrogate(
        a,
        scaling,
        {name: array[None] for name, array in weights.items()},
        data.state_names,
        data.action_names,
        domain=np.array([(column.min(), column.max()) for column in columns]).T,
        limits=np.outer([-np.inf, np.inf], np.ones(a.states)),
        starts=data.state[:256],
        recipe={"samples": len(samples[0]), "seed": int(seed), **asdict(effort)},
    )
