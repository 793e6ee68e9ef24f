"""Fits one job with jax-sysid. It runs in a venv of its own, since that library pins an older JAX.

    python jax_sysid_fit.py JOB.pickle RESULT.pickle

The model is the residual recurrent network of its manual, trained by Adam and then L-BFGS-B. Of
several starts, the one with the least training loss is kept.
"""

import pickle
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax_sysid.models import LinearModel, Model

jax.config.update("jax_enable_x64", True)


def layer(rng: np.random.Generator, inputs: int, width: int, outputs: int) -> list[np.ndarray]:
    """A hidden layer that starts with next to no effect."""
    inward = rng.normal(size=(width, inputs)) / np.sqrt(inputs)
    return [inward, 0.5 * rng.normal(size=width), 1e-3 * rng.normal(size=(outputs, width)), np.zeros(outputs)]


def bend(weights: list[Any], z: jax.Array) -> jax.Array:
    return weights[2] @ jax.nn.swish(weights[0] @ z + weights[1]) + weights[3]


def best_of(job: dict[str, Any], make: Any, y: np.ndarray, u: np.ndarray, **loss: Any) -> Model:
    models = []
    for start in range(job["starts"]):
        model = make(np.random.default_rng([job["seed"], start]))
        model.loss(rho_x0=1e-4, rho_th=job["penalty"], **loss)
        model.optimization(adam_epochs=job["adam"], lbfgs_epochs=job["lbfgs"], iprint=-1)
        model.fit(y, u)
        models.append(model)
    return models[int(np.nanargmin([model.Jopt for model in models]))]


def free_run(job: dict[str, Any]) -> tuple[float, np.ndarray]:
    """One output with hidden states. The test's first state comes from the rows of the warm-up alone."""
    (y, u), (past, future) = job["train"][0], job["test"]
    n, p, m, began = job["states"], y.shape[1], u.shape[1], time.process_time()
    linear = LinearModel(n, p, m)
    linear.loss(rho_x0=1e-3, rho_th=1e-3)
    linear.optimization(adam_epochs=0, lbfgs_epochs=200, iprint=-1)
    linear.fit(y, u)

    def advance(x: jax.Array, u: jax.Array, params: list[Any]) -> jax.Array:
        return params[0] @ x + params[1] @ u + bend(params[3:7], jnp.concatenate([x, u]))

    def read(x: jax.Array, u: jax.Array, params: list[Any]) -> jax.Array:
        return params[2] @ x + bend(params[7:], x)

    def make(rng: np.random.Generator) -> Model:
        model = Model(n, p, m, state_fcn=jax.jit(advance), output_fcn=jax.jit(read))
        layers = [*layer(rng, n + m, job["width"], n), *layer(rng, n, job["width"] // 2, p)]
        model.init([*linear.ssdata()[:3], *layers], linear.x0)
        return model

    model = best_of(job, make, y, u)
    seconds = time.process_time() - began
    start = model.learn_x0(future[: len(past)], past, RTS_epochs=10, verbosity=False, LBFGS_refinement=True)
    return seconds, np.asarray(model.predict(start, future)[0])


def windows(job: dict[str, Any]) -> tuple[float, np.ndarray]:
    """A mechanism whose whole state is measured: angles, and then their rates.

    It is chaotic, so no model can follow a whole run. Extra inputs set the state to the measured one at the
    start of each window, which lets the library fit many short windows in one scan.
    """
    starts, future = job["test"]
    n, m, length, began = starts.shape[1], future.shape[2], job["length"], time.process_time()
    mean, spread = job["mean"][: n // 2], job["spread"][: n // 2]

    def advance(x: jax.Array, u: jax.Array, params: list[Any]) -> jax.Array:
        angles = mean + spread * x[: n // 2]
        z = jnp.concatenate([jnp.sin(angles), jnp.cos(angles), x[n // 2 :], u[:m]])
        return jnp.where(u[m] > 0, u[m + 1 :], x + 0.1 * (params[0] @ z + bend(params[1:], z)))

    def make(rng: np.random.Generator) -> Model:
        model, features = Model(n, n, m + 1 + n, state_fcn=jax.jit(advance), y_in_x=True), 3 * n // 2 + m
        model.init([np.zeros((n, features)), *layer(rng, features, job["width"], n)], y[0])
        return model

    cuts = [(run, k) for run in job["train"] for k in range(0, len(run[0]) - length, length // 2)]
    y, u = (np.vstack([run[i][k : k + length + 1] for run, k in cuts]) for i in (0, 1))
    last = np.arange(len(y)) % (length + 1) == length
    model = best_of(job, make, y, np.c_[u, last, np.roll(y, -1, axis=0)], train_x0=False)
    seconds, step = time.process_time() - began, jax.vmap(lambda x, u: advance(x, u, model.params))
    path = [starts]
    for held in np.pad(future, ((0, 0), (0, 0), (0, 1 + n))).swapaxes(0, 1)[:-1]:
        path.append(step(path[-1], held))
    return seconds, np.stack(path, axis=1)


if __name__ == "__main__":
    given = pickle.loads(Path(sys.argv[1]).read_bytes())
    Path(sys.argv[2]).write_bytes(pickle.dumps((windows if "length" in given else free_run)(given)))
