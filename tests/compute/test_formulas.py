"""Traced formulas, in NumPy, JAX and the compiled interpreter, against calling the function itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from don_gym.compute.trace import trace
from don_gym.systems import System

A = np.array([[2.0, 0.5], [0.5, 1.0]])


def in_place(u):
    total = u * 2
    total += u**2
    total[0] -= 1
    return total.sum()


FORMULAS = [
    lambda u: np.sin(40 * u[0]) * np.cos(1e4 * u[1]) - np.tan(u[0] / 3),
    lambda u: np.exp(-9 * u[0]) / (2 + np.tanh(5 * u[1])) + np.cosh(u[0]) - np.sinh(u[1]),
    lambda u: np.log(abs(u[0])) + np.sqrt(np.abs(u[1])) + abs(u[0]) ** 1.7 + 2.0 ** u[1] + u[0] ** -2,
    lambda u: np.arctan2(u[0], u[1]) + np.arcsin(u[0] / 3) + np.arccos(u[1] / 3) + np.arctan(u[0]),
    lambda u: (u[0] + np.pi) % 1.5 + u[1] // 0.7 + np.ceil(u[0]) + np.sign(u[1]),
    lambda u: np.where((u[0] > 0) & ~(u[1] >= 1) | (u[0] < -2), u[0], -u[1]) + 3 * (u[0] != u[1]),
    lambda u: np.clip(u, -1, 0.5).sum() + np.maximum(u[0], 0) - np.minimum(*u) + np.clip(u[0], None, 1),
    lambda u: u @ A @ u + np.dot(u, u) + np.linalg.norm(u - [1, 2]) + np.mean(np.square(u)) + np.hypot(*u),
    lambda u: np.max(np.abs(u)) + np.any(u > 1) + 2 * np.all(u < 1) + np.sum(np.where(u > 0, u, 0)),
    lambda u: np.sum(np.cos(np.array([u[0], u[1]])) * np.stack([u[1], u[0]])) + np.concatenate([u, u[:1]])[2],
    lambda u: 1.0 * (u > 1).any() + (np.abs(u) < 2).all() + u.max() - u.min() + u.clip(0, 1)[0],
    lambda u: 1e9 * np.tanh(1e-9 * u[0]) + 100 * np.tanh(u[1] / 100),
    in_place,
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_every_backend_computes_the_formula(formula):
    points = np.random.default_rng(0).uniform(-3, 3, (50, 2))
    expected, program = [formula(point) for point in points], trace(formula, 2, name="The formula")
    np.testing.assert_allclose(program(points)[:, 0], expected, rtol=1e-12, atol=1e-12)
    with jax.enable_x64():
        np.testing.assert_allclose(
            program(jnp.asarray(points), xp=jnp)[:, 0], expected, rtol=1e-10, atol=1e-10
        )
    # A rate that is constant over a step of one second is the step's result.
    compiled = System(lambda x, u: formula(u), ("x",), ("a", "b")).step([0.0], points, 1.0)
    np.testing.assert_allclose(compiled[:, 0], expected, rtol=1e-11, atol=1e-11)


def test_the_interpreter_merges_constants_without_changing_a_rounding():
    # A fused multiply-add would leave a residue of either sign here, and NaN under the root.
    system = System(
        lambda x, u: np.sqrt(0.1 * u[0] - 0.1 * u[1]) + np.sign(u[0] * 0.3 - u[1] * 0.3), ("x",), ("a", "b")
    )
    assert not system.step([0.0], np.linspace(1, 9, 40)[:, None] * [1, 1], 1.0).any()


@pytest.mark.parametrize("seed", range(8))
def test_the_interpreter_computes_random_formulas(seed):
    def formula(u):
        rng, values = np.random.default_rng(seed), [u[0], u[1]]
        operations = [
            np.add,
            np.subtract,
            np.multiply,
            np.maximum,
            lambda a, b: -a,
            lambda a, b: np.sin(a) / 3,
        ]
        for _ in range(30):
            a, b = (
                rng.choice([-2.0, 0.0, 1.0, 0.7]) if rng.random() < 0.3 else values[rng.integers(len(values))]
                for _ in "ab"
            )
            values.append(operations[rng.integers(len(operations))](a, b))
        return sum(values)

    points = np.random.default_rng(seed).uniform(-1, 1, (20, 2))
    compiled = System(lambda x, u: formula(u), ("x",), ("a", "b")).step([0.0], points, 1.0)
    np.testing.assert_allclose(compiled[:, 0], [*map(formula, points)], rtol=1e-11, atol=1e-11)


def test_a_solution_that_blows_up_ends_its_step():
    reached = System(lambda x, u: x**2, ("x",)).step([[1.0], [0.1]], None, 2.0)
    assert not abs(reached[0, 0]) < 1e9
    assert reached[1, 0] == pytest.approx(0.125)
