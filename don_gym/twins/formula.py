"""The form in which rewards and ends are learned: a short weighted sum of simple terms.

A term is a function of a few affine forms p, q, ... of the *columns*: a 1, the state, the inputs, and
the cosine and sine of each state. Most rewards that people write are exactly such a sum, which then holds
far from the data too. Any other is approximated by ``tanh`` terms, which make a small network.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

KINDS: dict[str, tuple[int, Callable[..., Any]]] = {
    "product": (2, lambda xp, p, q: p * q),
    # The tiny offset keeps the gradient finite at zero.
    "norm": (3, lambda xp, p, q, r: xp.sqrt(p * p + q * q + r * r + 1e-20)),
    "angle": (2, lambda xp, p, q: xp.arctan2(p, q) ** 2),
    "bump": (3, lambda xp, p, q, r: xp.exp(-(p * p + q * q + r * r))),
    "edge": (4, lambda xp, p, q, r, s: xp.tanh(xp.sqrt(p * p + q * q + r * r + 1e-20) - s)),
    "tanh": (1, lambda xp, p: xp.tanh(p)),
}
"""For each kind of term, how many forms it takes, and its value."""


class Term(NamedTuple):
    """One kind of function, of the forms (k, columns)."""

    kind: str
    forms: np.ndarray


def slots(inputs: int) -> dict[str, int]:
    """The most terms of each kind that a formula may have."""
    return {"product": 32 + inputs, "norm": 8, "angle": 6, "bump": 3, "edge": 3, "tanh": 16}


def columns_of(angles: Any, x: Any, u: Any, xp: Any = np) -> Any:
    """The columns (..., 1 + 3p + m) of states (..., p or more) and inputs (..., m).

    Args:
        angles: (3, p): radians per unit of each state; and for one that the env reports within a single
            turn, that turn's length and its middle, else zeros.
    """
    rate, period, middle = angles
    x = x[..., : len(rate)]
    x = x - period * xp.floor((x - middle) / xp.where(period > 0, period, 1) + 0.5)
    u = xp.broadcast_to(u, (*x.shape[:-1], u.shape[-1]))
    return xp.concatenate([xp.ones_like(x[..., :1]), x, u, xp.cos(rate * x), xp.sin(rate * x)], axis=-1)


def values_of(terms: Sequence[Term], columns: np.ndarray) -> np.ndarray:
    """(N, terms), at columns (N, D)."""
    values = np.empty((len(terms), len(columns)))
    for kind, (_, function) in KINDS.items():
        picked = [i for i, term in enumerate(terms) if term.kind == kind]
        if picked:
            forms = np.stack([terms[i].forms for i in picked], axis=1)
            values[picked] = function(np, *(form @ columns.T for form in forms))
    return values.T


def evaluate(arrays: Mapping[str, Any], columns: Any, xp: Any = np) -> Any:
    """The outputs (..., k) of ``Formula.arrays``, in NumPy or JAX."""
    total = arrays["bias"]
    for kind, (_, function) in KINDS.items():
        forms, weights = arrays[kind]
        total = total + function(xp, *(columns @ form for form in forms)) @ weights
    return total


@dataclass(frozen=True, eq=False)
class Formula:
    """Outputs (k,) = ``bias`` + the values of the terms @ ``weights`` (terms, k)."""

    terms: tuple[Term, ...]
    weights: np.ndarray
    bias: np.ndarray

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """The outputs (N, k) at columns (N, D)."""
        return self.bias + values_of(self.terms, columns) @ self.weights

    def arrays(self, size: int, room: Mapping[str, int], outputs: int, idle: float = 0.0) -> dict[str, Any]:
        """For ``evaluate``, padded to shapes that no refit changes. Spare outputs are ``idle``."""
        spare = outputs - len(self.bias)
        arrays: dict[str, Any] = {"bias": np.append(self.bias, np.full(spare, idle))}
        for kind in KINDS:
            count = room.get(kind, 0)
            forms, weights = np.zeros((KINDS[kind][0], size, count)), np.zeros((count, outputs))
            forms[:, 0] = 1
            picked = (i for i, term in enumerate(self.terms) if term.kind == kind)
            for slot, i in enumerate(picked):
                forms[..., slot], weights[slot, : len(self.bias)] = self.terms[i].forms, self.weights[i]
            arrays[kind] = forms, weights
        return arrays

    def symbolic(self, angles: np.ndarray, x: Any, u: Any, output: int) -> Any:
        """One output for the tracer, with no operation spent on a weight of zero."""
        x = wrapped(angles, x)
        turned = [rate * value for rate, value in zip(angles[0], x, strict=True)]
        columns = [1.0, *x, *u, *map(np.cos, turned), *map(np.sin, turned)]
        values = [
            KINDS[kind][1](np, *(_weighted_sum(form, columns) for form in forms))
            for kind, forms in self.terms
        ]
        return _weighted_sum([self.bias[output], *self.weights[:, output]], [1.0, *values])

    def pack(self) -> dict[str, Any]:
        """Ready for JSON. A form keeps only its entries that are not zero."""
        terms = [
            [kind, [{str(i): float(form[i]) for i in np.flatnonzero(form)} for form in forms]]
            for kind, forms in self.terms
        ]
        return {"terms": terms, "weights": self.weights.tolist(), "bias": self.bias.tolist()}

    @classmethod
    def unpack(cls, saved: Mapping[str, Any], size: int) -> "Formula":
        """The inverse of ``pack``, for ``size`` columns."""
        terms = tuple(
            term(kind, size, *({int(i): value for i, value in form.items()} for form in forms))
            for kind, forms in saved["terms"]
        )
        bias = np.array(saved["bias"], float)
        return cls(terms, np.array(saved["weights"], float).reshape(len(terms), len(bias)), bias)


def term(kind: str, size: int, *forms: Mapping[int, float]) -> Term:
    """A term from the entries of its forms, by column. Forms that are left out are zero."""
    dense = np.zeros((KINDS[kind][0], size))
    for row, form in enumerate(forms):
        dense[row, list(form)] = list(form.values())
    return Term(kind, dense)


def wrapped(angles: np.ndarray, x: Any) -> list[Any]:
    """One state's measured entries as the env reports them, for the tracer."""
    return [
        x[i] - period * np.floor((x[i] - middle) / period + 0.5) if period else x[i]
        for i, (_, period, middle) in enumerate(angles.T)
    ]


def _weighted_sum(weights: Any, values: Sequence[Any]) -> Any:
    parts = [v if w == 1 else float(w) * v for w, v in zip(weights, values, strict=True) if w]
    return sum(parts[1:], parts[0]) if parts else 0.0
