"""Fitting to single steps, which suits exact or nearly exact data."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture, Scaling
from don_gym.deeponet.network import Weights, apply, initial_weights
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError
from don_gym.fitting.least_squares import Objective, Problem
from don_gym.fitting.optimisers import adam, levenberg_marquardt
from don_gym.fitting.scaling import branch_inputs, coverage, loss_times, scaling_of, usable_steps
from don_gym.progress import Report, part_of, progress_bar

FEWEST_STEPS = 8
SCARCE = 1000
"""With fewer steps than this, the held-out ones are too valuable to leave unused in the end."""


@dataclass(frozen=True)
class Effort:
    """How long and how to train."""

    adam_steps: int = 2000
    adam_rate: float = 1e-2
    adam_last_rate: float = 1e-3
    batch: int = 128
    iterations: int = 150
    """Of Levenberg-Marquardt, at most."""
    patience: int = 25


@dataclass(frozen=True)
class StepError(Objective):
    """The error of one step: of its increment over its dt, or in the paper's form of the state itself."""

    architecture: Architecture
    split: bool = False
    """Also take each step in two parts. A flow must arrive at the same place, which teaches the model
    the step lengths that its data lack."""

    def residual(self, weights: Weights, context: Scaling, sample: dict[str, Any]) -> jax.Array:
        def step(x: jax.Array, h: jax.Array) -> jax.Array:
            return apply(self.architecture, weights, context, x, sample["action"], h)

        x, h = sample["state"], sample["dt"]
        reached = [step(x, h)]
        if self.split:
            reached.append(step(step(x, sample["cut"] * h), (1 - sample["cut"]) * h))
        return ((jnp.stack(reached) - sample["next_state"]) / (sample["unit"] * context.scale)).ravel()


def sized_for(data: Transitions, architecture: Architecture) -> Architecture:
    """The largest of a few small networks that the data can support."""
    sizes = [(8, 1, 4, 3), (8, 2, 4, 4), (12, 2, 6, 4), (16, 2, 6, 5)]
    if architecture.features > 4 or architecture.states > 3:
        sizes += [(24, 2, 6, 5)]
    ladder = [replace(architecture, width=w, depth=d, trunk_width=t, basis=q) for w, d, t, q in sizes]
    return [a for a in ladder if a is ladder[0] or 4 * a.parameters <= data.state.size][-1]


def held_out_rows(count: int, rng: np.random.Generator) -> np.ndarray:
    """A mask of a tenth of the rows, in stretches, since neighbours in time say nearly the same thing."""
    blocks = np.array_split(np.arange(count), min(count, 50))
    mask = np.zeros(count, bool)
    for block in rng.choice(len(blocks), max(1, len(blocks) // 10), replace=False):
        mask[blocks[block]] = True
    return mask


def optimise(
    objective: Objective,
    weights: Weights,
    context: Any,
    samples: dict[str, np.ndarray],
    held: np.ndarray,
    effort: Effort,
    rng: np.random.Generator,
    report: Report,
) -> Weights:
    """Adam and then Levenberg-Marquardt from ``weights``, stopped by the samples that ``held`` marks."""
    with jax.enable_x64():

        def problem(rows: np.ndarray) -> Problem:
            return Problem(
                objective, weights, context, {name: array[rows] for name, array in samples.items()}
            )

        train, check, turn = problem(~held), problem(held), 0.1 if effort.iterations else 1.0
        flat = np.asarray(ravel_pytree(weights)[0])
        rates = {"rate": effort.adam_rate, "last_rate": effort.adam_last_rate}
        result = adam(
            train,
            check,
            flat,
            rng,
            part_of(report, 0, turn),
            steps=effort.adam_steps,
            batch=effort.batch,
            **rates,
        )
        if effort.iterations:
            limits = {"iterations": effort.iterations, "patience": effort.patience}
            result = levenberg_marquardt(train, check, result.flat, rng, part_of(report, turn, 1), **limits)
        return {name: np.array(array) for name, array in train.unravel(result.flat).items()}


def polish(
    objective: Objective,
    weights: Weights,
    context: Any,
    samples: dict[str, np.ndarray],
    rng: np.random.Generator,
) -> Weights:
    """A few more iterations on all the samples, once the held-out ones have done their job."""
    with jax.enable_x64():
        everything, flat = Problem(objective, weights, context, samples), np.asarray(ravel_pytree(weights)[0])
        damping = everything.mean_square(flat)
        result = levenberg_marquardt(
            everything, everything, flat, rng, lambda *_: None, iterations=12, damping=damping
        )
        return {name: np.array(array) for name, array in everything.unravel(result.flat).items()}


def stack(members: list[Weights]) -> Weights:
    """Members' weights along a leading axis."""
    return {name: np.stack([member[name] for member in members]) for name in members[0]}


def held_out_error(model: Surrogate, check: Transitions) -> dict[str, Any]:
    """A model's ``held_out`` field, from steps that it was not fitted to."""
    error = model.step(check.state, check.inputs, check.dt, offsets=check.offsets) - check.next_state
    return {"steps": len(check), "step_rmse": np.sqrt(np.mean(error**2, axis=0)).tolist()}


def fit_steps(
    data: Transitions,
    architecture: Architecture,
    effort: Effort,
    *,
    members: int = 1,
    seed: int = 0,
    progress: bool = True,
) -> Surrogate:
    """Fit ``members`` networks of a given architecture, which differ in their first weights."""
    a, rng = architecture, np.random.default_rng(seed)
    described = coverage(data, a)
    data = usable_steps(data, a.angles)
    if len(data) < FEWEST_STEPS:
        raise InputError(
            f"Fitting needs at least {FEWEST_STEPS} steps, but the data have {len(data)} usable ones."
        )
    scaling, held = scaling_of(data, a), held_out_rows(len(data), rng)
    increment = a.form == "increment"
    objective = StepError(a, split=bool(increment and a.sensors == 1 and data.dt.min() > 0.2 * data.dt.max()))
    samples = {
        "state": data.state,
        "action": branch_inputs(data),
        "dt": data.dt,
        "next_state": data.next_state,
        "unit": loss_times(data.dt) if increment else np.ones(len(data)),
        "cut": rng.uniform(size=len(data)),
    }
    fitted = []
    with progress_bar("Fitting", members, progress) as report:
        for i in range(members):
            weights = initial_weights(a, rng)
            share = part_of(report, i, i + 1)
            fitted.append(optimise(objective, weights, scaling, samples, held, effort, rng, share))
    recipe = {"loss": "single steps", "samples": len(data), "seed": int(seed), **asdict(effort)}
    model = Surrogate(a, scaling, stack(fitted), recipe=recipe, **described)
    held_out = held_out_error(model, data[held])
    if len(data) < SCARCE and effort.iterations:
        fitted = [polish(objective, weights, scaling, samples, rng) for weights in fitted]
    return replace(model, weights=stack(fitted), held_out=held_out)
