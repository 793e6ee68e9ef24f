"""What a user could write in an hour: a linear model and an MLP, for single steps and for logs.

Each picks its order or its checkpoint on a held-back part of the training data.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sysid.scores import Forecast, Run, Step, Steps, windows

LAGS, RIDGES = (1, 2, 3, 5, 10, 20, 30), (1e-12, 1e-7, 1e-4)
HELD_BACK, CHECKPOINTS = 0.15, 20
Layers = list[tuple[Any, Any]]


def linear_step(data: Steps) -> Step:
    """Least squares on the state and the input. Where the steps differ in length, it is cubic in that."""
    standard, powers = _standardiser(np.c_[data.state, data.inputs]), 3 if np.ptp(data.dt) else 1

    def features(x: np.ndarray, u: np.ndarray, h: np.ndarray) -> np.ndarray:
        affine = np.c_[standard(np.c_[x, u]), np.ones(len(x))]
        return np.hstack([affine * (h[:, None] / data.dt.max()) ** (k + 1) for k in range(powers)])

    weights = np.linalg.lstsq(features(data.state, data.inputs, data.dt), data.change)[0]
    return lambda x, u, h: x + features(x, u, h) @ weights


def mlp_step(data: Steps, seed: int = 0, *, early_stopping: bool = True) -> Step:
    """Three SiLU layers of 128 predict the standardised change: 12,000 batches of 128."""
    standard, longest = _standardiser(np.c_[data.state, data.inputs, data.dt]), data.dt.max()
    rates = data.change * longest / data.dt[:, None]
    mean, spread = rates.mean(axis=0), _spread(rates)
    arrays = standard(np.c_[data.state, data.inputs, data.dt]), (rates - mean) / spread, data.dt / longest
    features, targets, lengths = map(jnp.asarray, arrays)

    def loss(layers: Layers, rows: jax.Array) -> jax.Array:
        errors = _mlp(layers, features[rows], jax.nn.silu) - targets[rows]
        return jnp.mean((errors * lengths[rows, None]) ** 2)

    rng, count = np.random.default_rng(seed), min(int(HELD_BACK * len(rates)), 2000) * early_stopping
    held, fitted = np.split(rng.permutation(len(rates)), [count])
    layers = _layers(rng, features.shape[1], 128, 128, 128, rates.shape[1])
    check = jax.jit(lambda layers: loss(layers, held)) if early_stopping else None
    layers = _train(layers, loss, rng.choice(fitted, (12_000, 128)), check)

    def step(x: np.ndarray, u: np.ndarray, h: np.ndarray) -> np.ndarray:
        rate = np.asarray(_mlp(layers, standard(np.c_[x, u, h]), jax.nn.silu), float)
        return x + (mean + spread * rate) * h[:, None] / longest

    return step


def linear_forecast(runs: Sequence[Run], horizon: int) -> Forecast:
    """An ARX model, with the lags and the ridge that forecast the held-back rows best."""
    log = _Log(runs, horizon)
    lags, ridge = log.best_arx(LAGS)
    weights = _arx(log.runs, lags, [ridge])[0]
    return log.in_units(lambda past, u: _run_arx(weights, lags, past, u))


def mlp_forecast(runs: Sequence[Run], horizon: int, *, history: bool, seed: int = 0) -> Forecast:
    """Two tanh layers of 64 beside a linear path that starts as an ARX model: 6,000 batches of 32 windows.

    Its windows are ten steps long. With ``history`` it reads up to 20 past rows, and otherwise one.
    """
    log = _Log(runs, horizon)
    lags, ridge = log.best_arx(LAGS[2:-1] if history else (1,))
    arx = jnp.asarray(_arx(log.fitted, lags, [max(ridge, 1e-7)])[0])
    spread = _spread(np.vstack([np.diff(run.outputs, axis=0) for run in log.runs]))

    def run_free(params: tuple[Layers, Any], past: Any, u: Any) -> jax.Array:
        def advance(recent: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
            z = _regressors(recent, jax.lax.dynamic_slice_in_dim(u, row - lags, lags, axis=1), jnp)
            y = z @ arx + spread * (z @ params[1] / lags + _mlp(params[0], z, jnp.tanh))
            return jnp.concatenate([recent[:, 1:], y[:, None]], axis=1), y

        rows = jnp.arange(past.shape[1], u.shape[1])
        return jax.lax.scan(advance, jnp.asarray(past[:, -lags:]), rows)[1].swapaxes(0, 1)

    outputs = jnp.asarray(np.vstack([run.outputs for run in log.fitted]))
    inputs = jnp.asarray(np.vstack([run.inputs for run in log.fitted]))
    edges = np.cumsum([0, *map(len, log.fitted)])
    starts = np.concatenate([np.arange(first, stop - lags - 9) for first, stop in pairwise(edges)])

    def loss(params: Any, first: jax.Array) -> jax.Array:
        rows = first[:, None] + jnp.arange(lags + 10)
        y = outputs[rows]
        return jnp.mean((run_free(params, y[:, :lags], inputs[rows]) - y[:, lags:]) ** 2)

    rng, compiled = np.random.default_rng(seed), jax.jit(run_free)
    layers = _layers(rng, len(arx), 64, 64, len(spread))
    layers[-1] = (0 * layers[-1][0], 0 * layers[-1][1])
    params = _train(
        (layers, jnp.zeros(arx.shape)),
        loss,
        rng.choice(starts, (6000, 32)),
        lambda params: log.held_back_error(lambda past, u: compiled(params, past, u)),
    )
    return log.in_units(lambda past, u: np.asarray(compiled(params, past, u), float))


class _Log:
    """Standardised runs, with the end of each held back, or whole runs where there are many."""

    def __init__(self, runs: Sequence[Run], horizon: int) -> None:
        outputs = np.vstack([run.outputs for run in runs])
        self.mean, self.spread = outputs.mean(axis=0), _spread(outputs)
        self.standard_inputs = _standardiser(np.vstack([run.inputs for run in runs]))
        self.runs = [
            Run((run.outputs - self.mean) / self.spread, self.standard_inputs(run.inputs), run.dt)
            for run in runs
        ]
        if count := int(HELD_BACK * len(runs)):
            self.fitted, held = self.runs[:-count], self.runs[-count:]
        else:
            cuts = [int((1 - HELD_BACK) * len(run)) for run in runs]
            self.fitted = [run[:cut] for run, cut in zip(self.runs, cuts, strict=True)]
            held = [run[cut - max(LAGS) :] for run, cut in zip(self.runs, cuts, strict=True)]
        rows = min(max(LAGS) + horizon, *map(len, held))
        self.held = windows(held, rows, max(5, sum(map(len, held)) // 200))

    def held_back_error(self, forecast: Forecast) -> float:
        y, u = self.held
        with np.errstate(all="ignore"):
            error = np.mean((np.asarray(forecast(y[:, : max(LAGS)], u)) - y[:, max(LAGS) :]) ** 2)
        return float(error) if np.isfinite(error) else np.inf

    def best_arx(self, orders: Sequence[int]) -> tuple[int, float]:
        weights = [each for lags in orders for each in _arx(self.fitted, lags, RIDGES)]
        errors = {
            (lags, ridge): self.held_back_error(lambda past, u, w=w, lags=lags: _run_arx(w, lags, past, u))
            for (lags, ridge), w in zip(product(orders, RIDGES), weights, strict=True)
        }
        # The simplest model that is nearly the best, since a few held-back rows flatter some high order.
        return next(key for key, error in errors.items() if error <= 1.05 * min(errors.values()))

    def in_units(self, forecast: Forecast) -> Forecast:
        return lambda past, u: (
            self.mean + self.spread * forecast((past - self.mean) / self.spread, self.standard_inputs(u))
        )


def _regressors(y: Any, u: Any, xp: Any = np) -> Any:
    return xp.concatenate([y.reshape(len(y), -1), u.reshape(len(y), -1), xp.ones((len(y), 1))], axis=1)


def _arx(runs: Sequence[Run], lags: int, ridges: Sequence[float]) -> list[np.ndarray]:
    """For each ridge, the weights from the regressors to the next outputs. They shrink towards no change."""
    gram, moment, p = 0.0, 0.0, runs[0].outputs.shape[1]
    for run in runs:
        rows = np.arange(len(run) - lags)[:, None] + np.arange(lags)
        z = _regressors(run.outputs[rows], run.inputs[rows])
        gram, moment = gram + z.T @ z, moment + z.T @ np.diff(run.outputs, axis=0)[lags - 1 :]
    penalty, hold = sum(map(len, runs)) * np.eye(z.shape[1]), np.eye(z.shape[1], p, -(lags - 1) * p)
    return [hold + np.linalg.solve(gram + ridge * penalty, moment) for ridge in ridges]


def _run_arx(weights: np.ndarray, lags: int, past: np.ndarray, u: np.ndarray) -> np.ndarray:
    warmup = past.shape[1]
    y = np.pad(past, ((0, 0), (0, u.shape[1] - warmup), (0, 0)))
    for row in range(warmup, u.shape[1]):
        y[:, row] = _regressors(y[:, row - lags : row], u[:, row - lags : row]) @ weights
    return y[:, warmup:]


def _spread(values: np.ndarray) -> np.ndarray:
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)


def _standardiser(values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    mean, spread = values.mean(axis=0), _spread(values)
    return lambda new: (new - mean) / spread


def _layers(rng: np.random.Generator, *sizes: int) -> Layers:
    """First weights as torch draws them."""
    drawn = [jnp.asarray(rng.uniform(-1, 1, (a + 1, b)) / np.sqrt(a)) for a, b in pairwise(sizes)]
    return [(layer[:-1], layer[-1]) for layer in drawn]


def _mlp(layers: Layers, z: Any, activation: Callable[[Any], Any]) -> jax.Array:
    for weights, bias in layers[:-1]:
        z = activation(z @ weights + bias)
    return z @ layers[-1][0] + layers[-1][1]


def _train(params: Any, loss: Callable, batches: np.ndarray, check: Callable[[Any], Any] | None) -> Any:
    """AdamW at 3e-3 with cosine decay. With ``check``, the checkpoint for which that is least."""
    schedule = optax.cosine_decay_schedule(3e-3, len(batches))
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(schedule, weight_decay=0.01))

    def update(carry: tuple[Any, Any], batch: jax.Array) -> tuple[tuple[Any, Any], None]:
        change, state = optimiser.update(jax.grad(loss)(carry[0], batch), carry[1], carry[0])
        return (optax.apply_updates(carry[0], change), state), None

    advance = jax.jit(lambda carry, part: jax.lax.scan(update, carry, part)[0])
    carry, checkpoints = (params, optimiser.init(params)), [params]
    for part in np.split(batches, CHECKPOINTS):
        carry = advance(carry, part)
        checkpoints.append(carry[0])
    if check is None:
        return jax.block_until_ready(checkpoints[-1])
    return checkpoints[int(np.nanargmin([float(check(each)) for each in checkpoints]))]
