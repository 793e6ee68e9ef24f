"""A kind of model with its held-out errors, and the margins by which one is preferred to another."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from don_gym.fitting.selection.validation import middle
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.field import Field

MARGIN = 0.04
"""The share of the held-out error that a larger model must save to be preferred."""
STATE_COST = 1.5 * MARGIN
"""The share that one more state must save."""
EXACT = 1e-6
"""A relative error that leaves nothing to search for."""
NEAR = 0.4
"""By how much a score may lag the best, or the usual one, for its model to have a say in a pool."""
ROUGH = 0.2
"""A held-out error at which a model has missed something large."""
DISTURBED = 0.1
"""One that, if no model gets below it, is likely the work of something that the log does not hold."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """One kind of model, with its estimate on each fold.

    Attributes:
        hidden: how many of its states are no outputs.
        errors: (folds, 3, p), on the held-out rows.
        error: their mean, as a share of the outputs' spread, or on single steps of their change.
            A search with a ``surprise`` puts the error from row to row in its place.
        score: the logarithm by which models are compared.
        on_all_rows: makes so many members, if no optimiser trained it.
        voters: if there are any, the errors and the score are those of their consensus.
    """

    estimates: list[Estimate]
    hidden: int
    errors: np.ndarray
    error: float = np.inf
    score: float = np.inf
    on_all_rows: Callable[[int], list[Estimate]] | None = None
    voters: tuple["Candidate", ...] = ()

    @property
    def field(self) -> Field:
        return self.estimates[0].field

    @property
    def states(self) -> float:
        """Its hidden states as they count against it. Each may serve one output, and scores are means."""
        return self.hidden * min(1.0, 2 / self.errors.shape[-1])

    @property
    def form(self) -> tuple[object, ...]:
        """Its kind, and then all else that a verdict says of its structure."""
        field = self.field
        return field.kind, field.shape, field.stages > 1, field.wired.tolist()

    def voted(self, free_runs: Callable[["Candidate"], np.ndarray]) -> np.ndarray:
        """The middle of its voters' ``free_runs``, or its own."""
        runs = {voter: free_runs(voter) for voter in set(self.voters)}
        return middle(np.array([runs[voter] for voter in self.voters])) if runs else free_runs(self)


def better(first: Candidate, second: Candidate, margin: float = MARGIN) -> Candidate:
    """The ``second`` only if it wins by the margin."""
    return second if second.score < first.score - margin else first


def simplest(candidates: Iterable[Candidate], margin: float = STATE_COST) -> Candidate:
    """The best, when each state must save the ``margin``."""
    return min(candidates, key=lambda c: c.score + margin * c.states)
