"""Tries the models of a search on the log's own rows, of which that search may have averaged several."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from don_gym.data.record import Record
from don_gym.fitting.preparation import Prepared
from don_gym.fitting.selection.candidate import MARGIN, Candidate
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.validation import run_errors, score_of, states_at


@dataclass(frozen=True, eq=False)
class OwnRows:
    """Of a ``search`` on the ``prepared`` log. Hidden states are recovered from ``history`` of these rows."""

    prepared: Prepared
    search: Search
    history: int

    @cached_property
    def record(self) -> Record:
        return self.prepared.whole.delayed(self.search.delays)

    @cached_property
    def windows(self) -> list[np.ndarray]:
        """Those (k, 2) that each fold holds out."""
        return [self.prepared.in_whole(self.search.in_log(fold.windows)) for fold in self.search.folds]

    def errors(self, candidate: Candidate, windows: list[np.ndarray]) -> np.ndarray:
        """(p,), the RMSE of each of the first folds' estimates over its ``windows``."""
        record, p = self.record, len(self.search.moving)

        def free_runs(fold: int, voter: Candidate) -> np.ndarray:
            field, noise, part = voter.estimates[fold].field, voter.estimates[fold].estimator, windows[fold]
            noise = noise and noise._replace(sensor=noise.sensor * self.prepared.stride)
            starts = states_at(field, noise, record, part[:, 0], self.history)
            return field.simulate(record, part, starts)[:, :p]

        squares = [
            run_errors(candidate.voted(partial(free_runs, fold)), record, part)[0] ** 2
            for fold, part in enumerate(windows)
        ]
        return np.asarray(np.sqrt(np.mean(squares, axis=0)))

    def needs_history(self, candidate: Candidate) -> bool:
        """Without hidden states or dead time, a filter must take noise out of the starts."""
        if self.history == 1 or candidate.hidden or self.search.delays.any():
            return self.history > 1
        filtered, read = (
            score_of(own.errors(candidate, self.windows)[None], self.search.moving)
            for own in (self, replace(self, history=1))
        )
        return filtered < read - MARGIN / 8

    def lost(self, candidate: Candidate) -> float:
        """How far apart its free runs on these rows and on the averaged ones end, in spreads."""
        search, estimate, p = self.search, candidate.estimates[0], len(self.search.moving)
        averaged = search.folds[0].windows
        starts = states_at(estimate.field, estimate.estimator, search.record, averaged[:, 0], search.history)
        coarse, fine = (
            estimate.field.simulate(record, windows, starts)[np.cumsum(np.diff(windows)) - 1, :p]
            for record, windows in ((search.record, averaged), (self.record, self.windows[0]))
        )
        apart = np.sqrt(np.mean((coarse - fine) ** 2, axis=0))
        return float(np.exp(score_of(apart[None], search.moving)))
