"""Finds a field for a log: linear first, then with hidden states and tanh units for as long as they pay."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from don_gym.data.record import Record, rows_of
from don_gym.deeponet.estimator import encode
from don_gym.deeponet.open_loop import sliding
from don_gym.fitting.encoder import Encoder, tuned_encoder
from don_gym.fitting.field import Field
from don_gym.fitting.sensitivities import simulate
from don_gym.fitting.shooting import CAUTIONS, Estimate, shoot, windows_of
from don_gym.fitting.survey import evenly, split
from don_gym.progress import Report

LENGTHS = (3, 9, 27)
"""Of the training windows, in units of the log's pace."""
MARGIN = 0.07
"""The share of the held-out error that a larger model must save to be preferred."""
MOST_WINDOWS = 200
SEARCH_ROWS = 6000


@dataclass(frozen=True, eq=False)
class Search:
    """A scaled record, and how to fit and score fields on stretches of it.

    Attributes:
        history: the rows from which the hidden states are recovered.
        units: how many tanh units a nonlinear field gets.
        iterations: the most for each window length.
    """

    record: Record
    history: int
    units: int
    iterations: int
    rng: np.random.Generator

    def grow(self, estimate: Estimate, spans: np.ndarray) -> tuple[Estimate, float]:
        """Fit on ever longer windows; return the estimate, and the length that it could follow."""
        field, reached, before = estimate.field, 0.0, None
        iterations = self.iterations if len(field.inner) else min(self.iterations, 24)
        for length in LENGTHS:
            windows = windows_of(self.record, spans, length, 8 + 4 * field.hidden)
            if before is None or len(windows) < len(before):
                trial = shoot(estimate, self.record, windows, iterations)
                # Chaos and instability make long windows hopeless, and fitting them would spoil the field.
                if before is not None and trial.level > estimate.level + 1:
                    break
                estimate = trial
                if field.hidden and not len(field.inner):
                    white, states = trial.field.whitened(trial.states, rows_of(spans))
                    estimate = replace(trial, field=white, states=states)
            reached, before = length, windows
        return estimate, reached

    def linear(self, field: Field, spans: np.ndarray) -> Estimate:
        """Fit a linear field, starting from its weights alone."""
        states = np.pad(self.record.outputs, ((0, 0), (0, field.hidden)))
        return self.grow(Estimate.first(field, states), spans)[0]

    def nonlinear(self, linear: Estimate, spans: np.ndarray) -> tuple[Estimate, float]:
        """Give a linear estimate random tanh units, and ``grow`` it."""
        field, states = linear.field, linear.states
        if field.hidden:  # one that nearly repeats an output would need large weights to be told from it
            field, states = field.decorrelated(states, rows_of(spans))
        return self.grow(replace(linear, field=field.with_units(self.units, self.rng), states=states), spans)

    def one_more_state(self, linear: Estimate, spans: np.ndarray) -> Estimate:
        """The best of a slow, a middling and a quick new hidden state."""
        states = np.pad(linear.states, ((0, 0), (0, 1)))
        fields = [linear.field.with_hidden_state(min(r, 1 / self.record.step), self.rng) for r in (0.3, 1, 4)]
        grown = [self.grow(Estimate.first(field, states), spans) for field in fields]
        return min(grown, key=lambda pair: pair[0].level - 0.5 * np.log(pair[1]))[0]

    def windows(self, spans: np.ndarray, most: int = MOST_WINDOWS) -> np.ndarray:
        """Windows (k, 2) to score in the ``spans``: a few paces long, and each with its history before it."""
        r = self.record
        earliest = np.minimum(r.runs[r.run_of[spans[:, 0]], 0] + self.history - 1, spans.sum(axis=1) // 2 - 1)
        spans = np.column_stack([np.maximum(spans[:, 0], earliest), spans[:, 1]])
        durations = r.clock[spans[:, 1] - 1] - r.clock[spans[:, 0]]
        typical = np.median(np.repeat(durations, np.diff(spans).ravel()))
        windows = sliding(r, spans, min(max(4, 40 * r.step), max(0.7 * typical, min(typical, 3 * r.step))))
        windows = windows if len(windows) else spans
        return windows[:: -(-len(windows) // most)]

    def encoder(self, estimate: Estimate, spans: np.ndarray) -> Encoder:
        """For an estimate that was fitted to ``spans``, tuned on the same."""
        return tuned_encoder(estimate, self.record, spans, self.windows(spans, 40), self.history)

    def committee(self, linear: Estimate, spans: np.ndarray, size: int) -> Iterator[tuple[Estimate, float]]:
        """``nonlinear`` fits. Nobody knows how far a log can be trusted, so they differ in that too."""
        for caution in np.geomspace(CAUTIONS[0], CAUTIONS[2], size) if size >= 4 else [CAUTIONS[1]] * size:
            yield self.nonlinear(replace(linear, caution=caution), spans)

    def error(self, estimates: list[Estimate], spans: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """(p,), the RMSE over ``windows`` of the mean prediction of estimates fitted to ``spans``."""
        r, rows, paths = self.record, rows_of(windows), []
        for estimate in estimates:
            starts = encode(estimate.field.advance, self.encoder(estimate, spans), r, windows[:, 0])
            paths.append(simulate(estimate.field.plan, np.array(starts, order="C"), windows, r.inputs, r.dt))
        later = rows != windows[:, 0].repeat(np.diff(windows).ravel())
        errors = np.mean(paths, axis=0)[:, : r.outputs.shape[1]] - r.outputs[rows]
        return np.sqrt(np.mean(errors[later] ** 2, axis=0))


@dataclass(frozen=True, eq=False)
class Choice:
    """A linear field of the right order to start from, and whether tanh units improve on it."""

    field: Field
    nonlinear: bool
    score: float


def choose(search: Search, still: Field, most_hidden: int, report: Report) -> Choice:
    """Cross-validate fields of growing order. Fold 0 is kept for the verdict, and scores nothing."""
    r = search.record
    short = len(r) < 1500
    count = 4 if short or (most_hidden and len(r) < 6000) else 2 if len(r) < 12_000 else 1
    folds = [split(r, 1.0, fold) for fold in (1, 3, 2, 4)[:count]]
    folds = [(evenly(train, SEARCH_ROWS), search.windows(held)) for train, held in folds]
    spans = evenly(split(r, 1.0)[0], SEARCH_ROWS)
    ladder = search.linear(still, spans)
    best = Choice(ladder.field, False, np.inf)
    # One fit of a short log says little about what a committee of them will do.
    size = int(np.clip(search.iterations // 6, 1, 6)) if short else 1
    for hidden in range(most_hidden + 1):
        if hidden > best.field.hidden + 2:
            break
        report(hidden / (most_hidden + 1), f"trying {hidden} hidden states" if hidden else "choosing a model")
        ladder = search.one_more_state(ladder, spans) if hidden else ladder
        errors = []
        for train, windows in folds:
            linear = search.linear(ladder.field, train)
            both = [linear], [estimate for estimate, _ in search.committee(linear, train, size)]
            errors.append([search.error(estimates, train, windows)[still.moving] for estimates in both])
        # Below the floor, a smaller error is of no use to anyone; above the cap, all are equally lost.
        scores = np.log(np.clip(errors, 0, 3) + 1e-3).mean(axis=(0, 2))
        # The final committee is larger than this one, and sees the fifth that a short log can ill spare.
        allowance = MARGIN * (4 if short else 1)
        choice = Choice(ladder.field, bool(scores[1] < scores[0] + allowance), float(scores.min()))
        if choice.score < best.score - MARGIN:
            best = choice
    return best
