"""Elementary functions on lanes, built from arithmetic alone so that they stay in vector registers."""

import math
from typing import Any

import numpy as np
from numba.core import types
from numba.extending import overload

from don_gym.compute.jit import inline
from don_gym.compute.simd.lanes import fill, two_to_the, where

_SINE = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(10))])
_EXP = np.array([1 / math.factorial(k) for k in reversed(range(13))])
# π and ln 2 in two parts; the first has few enough bits that whole multiples of it are exact.
_PI_HIGH = float(np.float32(math.pi))
_PI_LOW = (math.pi - _PI_HIGH) + math.sin(math.pi)
_LN2_HIGH = float(np.float32(math.log(2)))
_LN2_LOW = math.log(2) - _LN2_HIGH


@inline
def clip(x: Any, low: Any, high: Any) -> Any:
    """``x`` between the limits; NaN becomes ``low``."""
    return np.fmin(np.fmax(x, low), high)


@inline
def sine(x: Any, shift: float) -> Any:
    """sin(x + shift·π) of float64 lanes, to about 1e-15: a shift of 0.5 gives the cosine."""
    turns = np.floor(x * (1 / math.pi) + (shift + 0.5))
    rest = (x - (turns - shift) * _PI_HIGH) - (turns - shift) * _PI_LOW
    rest = where(turns == 2.0 * np.floor(0.5 * turns), rest, -rest)
    square = rest * rest
    total = _SINE[0] * square + _SINE[1]
    for k in range(2, 10):
        total = total * square + _SINE[k]
    return total * rest


@inline
def exp(x: Any) -> Any:
    """exp(x) of float64 lanes, to about 1e-14 relative, saturating beyond ±700."""
    x = clip(x, -700.0, 700.0)
    doublings = np.floor(x * (1 / math.log(2)) + 0.5)
    rest = (x - doublings * _LN2_HIGH) - doublings * _LN2_LOW
    total = fill(_EXP[0])
    for k in range(1, 13):
        total = total * rest + _EXP[k]
    return total * two_to_the(doublings)


def _tanh64(x: Any) -> Any:
    s = x * x  # near zero, the series keeps the relative accuracy that the difference loses
    series = x + x * s * (s * (2 / 15 - s * (17 / 315)) - 1 / 3)
    return where(s < 4e-4, series, 1.0 - 2.0 / (exp(2.0 * x) + 1.0))


# An odd rational minimax fit to tanh on [0, 9]. Its error, 2e-8, is below float32's rounding.
_ABOVE = (0.9999999063, 0.1337318979, 0.003486572566, 2.047167909e-05, 1.318401734e-08)
_BELOW = (0.4670648665, 0.02584194356, 0.0003271370225, 7.702578288e-07)


def _tanh32(x: Any) -> Any:
    x = np.fmin(np.fmax(x, -9.0), 9.0)
    s = x * x
    above = (((_ABOVE[4] * s + _ABOVE[3]) * s + _ABOVE[2]) * s + _ABOVE[1]) * s + _ABOVE[0]
    below = (((_BELOW[3] * s + _BELOW[2]) * s + _BELOW[1]) * s + _BELOW[0]) * s + 1.0
    return x * above / below


def tanh(x: Any) -> Any:
    """tanh(x) of lanes, to the rounding error of their type. Only compiled code can call it."""


@overload(tanh, jit_options={"forceinline": True})
def _tanh_of_type(x: Any) -> Any:
    return _tanh32 if x.dtype == types.float32 else _tanh64
