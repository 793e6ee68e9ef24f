"""Gradients for a task's comparisons, whose own gradient is zero everywhere."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from don_gym.compute.program import Program

BLUR = 0.05
"""A comparison's width, as a share of the typical distance between its two sides."""


def comparison_widths(program: Program, *samples: np.ndarray) -> np.ndarray:
    """One width for each comparison of ``program``, in its own units, from typical arguments."""
    widths = []

    def measure(a: Any, b: Any) -> Any:
        widths.append(BLUR * np.sqrt(np.mean(np.nan_to_num(b - a) ** 2)) + 1e-20)
        return a < b

    with np.errstate(all="ignore"):
        program(*samples, override={"less": measure, "less_equal": measure})
    return np.array(widths)


def chance(program: Program, widths: Any, *arguments: jax.Array) -> jax.Array:
    """A condition as a probability: comparisons become sigmoids, and logic follows independent events."""
    return jnp.clip(_run(program, widths, arguments, lambda hard, soft: soft), 0, 1)


def with_slopes(program: Program, widths: Any, *arguments: jax.Array) -> jax.Array:
    """The exact values of ``program``, with the gradient that it would have if its jumps were blurred."""
    return _run(program, widths, arguments, lambda hard, soft: hard + (soft - jax.lax.stop_gradient(soft)))


def _run(program: Program, widths: Any, arguments: tuple[jax.Array, ...], blend: Callable[..., Any]) -> Any:
    order = iter(range(len(widths)))

    def comparison(exact: Callable[..., Any]) -> Callable[..., Any]:
        return lambda a, b: blend(exact(a, b), jax.nn.sigmoid((b - a) / widths[next(order)]))

    def truth(value: Any) -> Any:
        return jnp.where((value >= 0) & (value <= 1), value, 1.0)

    def where(condition: Any, a: Any, b: Any) -> Any:
        # Not c·a + (1 - c)·b, since the side that is not taken may be NaN.
        holds = truth(condition) > 0.5
        jump = jax.lax.stop_gradient(jnp.nan_to_num(a - b, posinf=0, neginf=0))
        return jnp.where(holds, a, b) + (truth(condition) - holds) * jump

    override: dict[str, Callable[..., Any]] = {
        "less": comparison(jnp.less),
        "less_equal": comparison(jnp.less_equal),
        "logical_and": lambda a, b: truth(a) * truth(b),
        "logical_or": lambda a, b: 1 - (1 - truth(a)) * (1 - truth(b)),
        "logical_not": lambda a: 1 - truth(a),
        "where": where,
    }
    return program(*arguments, xp=jnp, override=override)
