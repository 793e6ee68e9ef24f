"""The terms that a formula is chosen from: what rewards and ends are usually made of."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, combinations_with_replacement

import numpy as np

from don_gym.twins.formula import Term, term, values_of

_MOST_PRODUCTS = 300
_MOST_DISTANCES = 500


@dataclass(frozen=True, eq=False)
class Candidates:
    """Terms for data with these ``columns`` (N, D), of which ``periodic`` (p,) marks the angles."""

    columns: np.ndarray
    periodic: np.ndarray

    @cached_property
    def spread(self) -> np.ndarray:
        """(D,), the standard deviation of each column."""
        return self.columns.std(axis=0)

    @cached_property
    def _mean(self) -> np.ndarray:
        return self.columns.mean(axis=0)

    @cached_property
    def _varies(self) -> np.ndarray:
        return self.spread > 1e-12 * np.abs(self._mean)

    @property
    def _size(self) -> int:
        return self.columns.shape[1]

    @cached_property
    def states(self) -> list[int]:
        """The columns of the states that vary."""
        return [i for i in range(1, 1 + len(self.periodic)) if self._varies[i]]

    @cached_property
    def inputs(self) -> list[int]:
        """The columns of the inputs that vary."""
        p = len(self.periodic)
        return [i for i in range(1 + p, self._size - 2 * p) if self._varies[i]]

    def _waves(self, state: int) -> tuple[int, int]:
        """The columns of a state's cosine and sine."""
        cosine = self._size - 2 * len(self.periodic) + state - 1
        return cosine, cosine + len(self.periodic)

    @cached_property
    def _angles(self) -> list[int]:
        return [i for i in self.states if self.periodic[i - 1]]

    @cached_property
    def _factors(self) -> list[int]:
        return [*self.states, *self.inputs, *(j for i in self._angles for j in self._waves(i))]

    def _centred(self, i: int) -> dict[int, float]:
        """A column, less its mean where that dwarfs its spread."""
        return {i: 1.0, 0: -self._mean[i]} if abs(self._mean[i]) > 2 * self.spread[i] else {i: 1.0}

    def linear(self, i: int) -> Term:
        """The column itself."""
        return term("product", self._size, self._centred(i), {0: 1.0})

    def _product(self, i: int, j: int) -> Term:
        return term("product", self._size, self._centred(i), self._centred(j))

    def plain(self) -> list[Term]:
        """Each state and input, and the squares of the inputs."""
        return [*map(self.linear, self.states + self.inputs), *self.efforts()]

    def efforts(self) -> list[Term]:
        """The square of each input."""
        return [self._product(i, i) for i in self.inputs]

    def products(self, residual: np.ndarray) -> list[Term]:
        """Every square, and the products of two columns: of many, those most like ``residual`` (N,)."""
        factors = self._factors
        pairs = list(combinations_with_replacement(range(len(factors)), 2))
        if len(pairs) > _MOST_PRODUCTS:
            z = (self.columns - self._mean)[:, factors]
            likeness = np.abs((z.T * residual) @ z) / np.sqrt((z * z).T @ (z * z) + 1e-300)
            pairs = sorted(pairs, key=lambda pair: (pair[0] != pair[1], -likeness[pair]))[:_MOST_PRODUCTS]
        return [
            self._product(factors[i], factors[j]) for i, j in pairs if i != j or factors[i] not in self.inputs
        ]

    def angles(self) -> list[Term]:
        """The square of each angle from each quarter turn, whether it is a state or a cosine and a sine."""
        wide = [i for i in self.states if self.periodic[i - 1] or 2 < np.ptp(self.columns[:, i]) < 200]
        pairs = [self._waves(i) for i in wide]
        squares = self.columns[:200] ** 2
        for i, j in combinations(self.states, 2):
            if np.abs(squares[:, i] + squares[:, j] - 1).max() < 0.05:
                pairs.append((i, j))
        waves = [self.linear(j) for i in wide for j in self._waves(i) if self._varies[j]]
        turned = (
            term("angle", self._size, {sine: 1.0}, {cosine: sign})
            for pair in pairs
            for cosine, sine in (pair, pair[::-1])
            for sign in (1, -1)
        )
        return [*waves, *turned]

    def _vectors(self, length: int, among: list[int]) -> list[range]:
        """Vectors are listed entry by entry, so they are neighbouring columns."""
        return [range(i, i + length) for i in among if set(range(i, i + length)) <= set(among)]

    def lengths(self, origin: np.ndarray | None = None, kind: str = "norm") -> list[Term]:
        """How far each number, and each vector of two or three, is from ``origin`` (D,) or from zero."""
        at = np.zeros(self._size) if origin is None else origin
        unit = self.spread if kind == "bump" else np.ones(self._size)
        return [
            term(kind, self._size, *({i: 1 / unit[i], 0: -at[i] / unit[i]} for i in vector))
            for length in (1, 2, 3)
            for among in (self.states, self.inputs)
            for vector in self._vectors(length, among)
        ]

    def distances(self) -> list[Term]:
        """Between two vectors of the state; of many, between those that are listed closest together."""
        pairs = [
            (a, b)
            for length in (3, 2, 1)
            for a, b in combinations(self._vectors(length, self.states), 2)
            if a.stop <= b.start
        ]
        pairs = sorted(pairs, key=lambda pair: (pair[1].start - pair[0].stop) / len(pair[0]))[
            :_MOST_DISTANCES
        ]
        return [
            term("norm", self._size, *({i: 1.0, j: -1.0} for i, j in zip(a, b, strict=True)))
            for a, b in pairs
        ]

    def edges(self, distances: list[Term], residual: np.ndarray) -> list[Term]:
        """Steps, sharp and soft, at those of the ``distances`` that best split ``residual`` (N,) in two."""
        if not distances:
            return []
        values, rows = values_of(distances, self.columns), len(residual)
        order, near = np.argsort(values, axis=0), np.arange(1, rows)[:, None]
        gains = np.cumsum((residual - residual.mean())[order], axis=0)[:-1] ** 2 / (near * (rows - near))
        edges = []
        for i in np.argsort(gains.max(axis=0))[-6:]:
            split = gains[:, i].argmax()
            radius = values[order[split : split + 2, i], i].mean() + 1e-9
            for slope, offset in ((1, 1e-3), (3, 3), (10, 10), (100, 100)):
                level = np.eye(1, self._size) * offset
                edges.append(Term("edge", np.vstack([distances[i].forms * slope / radius, level])))
        return edges

    def units(self, count: int, rng: np.random.Generator) -> list[Term]:
        """Random ``tanh`` units. They see an angle only through its cosine and sine."""
        seen, units = [i for i in self._factors if i not in self._angles], []
        for _ in range(count):
            slopes = rng.normal(size=len(seen)) * rng.uniform(0.5, 3) / np.sqrt(len(seen)) / self.spread[seen]
            offset = -slopes @ self.columns[rng.integers(len(self.columns)), seen]
            units.append(term("tanh", self._size, {0: offset} | dict(zip(seen, slopes, strict=True))))
        return units
