"""Fits kinds of model on each fold of the data, and compares them by held-out error and drift."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from don_gym.data.record import Record, evenly, rows_of, spans_of
from don_gym.fitting.parallel import side_by_side
from don_gym.fitting.selection.candidate import DISTURBED, EXACT, MARGIN, NEAR, ROUGH, Candidate, better
from don_gym.fitting.selection.validation import (
    Fold,
    denoised,
    log_folds,
    long_runs,
    run_errors,
    score_of,
    states_at,
    surprises,
)
from don_gym.fitting.training.chains import followed
from don_gym.fitting.training.estimate import RATE, Estimate, improve, improve_wide, is_wide, sample
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.filtering import LOST, Noise, tracked
from don_gym.fitting.training.pursuit import aimed

SHORT, USUAL, LONG = 0.5, 2.0, 10.0
"""Horizons of a log's filter, in units of its pace."""
LONG_SHARE, MOST_DRIFT = 0.4, 0.7
"""The long runs' share of a log's score, and the most they add: a precise model may be right to drift."""
MANY_STEPS, FEW_STEPS = 800, 890
"""The single steps from which a wide network learns more than a small one: in a fold, and so in all."""
MANY_ROWS = 2000
"""The same for a fold of a log."""
ITERATIONS = 60
PROMISING = 0.1
"""The ``lead`` of a young network below which more training, or more weights, only fit disturbances."""
WORK = 1.5e10
"""The multiplications after which a search tries nothing more; exact steps, which reward them, get more."""
Change = Callable[[Estimate], Estimate]
Aim = Callable[[Estimate, Record, np.ndarray, np.random.Generator], Estimate]


@dataclass(frozen=True, eq=False)
class Search:
    """Scaled data, and how to fit and score fields on them.

    Attributes:
        logged, counted, delays: all the rows, a mask of those to use, and the dead time (m,) of each input.
        still: the field in which nothing moves, which has the structure that the user stated.
        single: whether the record is single steps, not a log.
        history: the rows from which hidden states are recovered.
        origin: (p + m,), where the outputs and the inputs are zero in their own units.
        width, depth, iterations: as the user gave them, if at all.
        work: the multiplications of each training so far.
        tried: what each ``trained`` gave.
        surprise: (p,), a linear model's mean error from row to row, if models are scored by theirs.
    """

    logged: Record
    counted: np.ndarray
    delays: np.ndarray
    folds: list[Fold]
    still: Field
    single: bool
    history: int
    origin: np.ndarray
    width: int | None
    depth: int | None
    iterations: int | None
    rng: np.random.Generator
    report: Callable[[str], None]
    work: list[float]
    tried: list[Candidate]
    surprise: np.ndarray | None = None

    @cached_property
    def record(self) -> Record:
        """What fields are fitted to: the inputs as they act, after their dead times."""
        return self.logged.delayed(self.delays).only(self.counted)

    @cached_property
    def kept(self) -> np.ndarray:
        """Which of the logged rows those of the ``record`` are."""
        return rows_of(self.logged.where(self.counted))

    def in_log(self, spans: np.ndarray) -> np.ndarray:
        """The ``spans`` (k, 2) of the ``record``, as spans of the logged rows."""
        return spans_of(self.kept, spans)

    def aside(self) -> "Search":
        """For trials that leave its work, its models and its random numbers as they are."""
        return replace(self, work=[], tried=[], rng=np.random.default_rng(0))

    def late(self, delays: np.ndarray, unknown: float) -> "Search":
        """With these dead times (m,), and without the time in which ``unknown`` inputs still drive a run."""
        log = self.logged
        known = log.clock - log.clock[log.runs[log.run_of, 0]] > unknown - 0.01 * log.step
        late = replace(self, counted=self.counted & known, delays=delays, tried=[])

        def moved(spans: np.ndarray) -> np.ndarray:
            spans = np.searchsorted(late.kept, self.in_log(spans))
            return spans[spans[:, 1] - spans[:, 0] > 1]

        # The same folds keep scores comparable, unless one held only a run that is shorter than that time.
        folds = [Fold(moved(fold.train), moved(fold.windows)) for fold in self.folds]
        whole = all(len(fold.train) and len(fold.windows) for fold in folds)
        return replace(late, folds=folds if whole else log_folds(late.record, len(folds), self.history))

    @cached_property
    def moving(self) -> np.ndarray:
        return self.still.moving

    @cached_property
    def rows(self) -> int:
        """How many steps one fold learns from."""
        return int(np.sum(np.diff(self.folds[0].train) - 1))

    @property
    def sized(self) -> bool:
        """Whether the user gave the network's size."""
        return bool(self.width or self.depth)

    @cached_property
    def narrow(self) -> bool:
        """Whether it has few single steps, along runs, which cover little of the range."""
        origins = self.record.runs[:, 0]
        few = self.single and len(origins) < FEW_STEPS
        return few and len(followed(self.record, origins)) > len(origins) / 2

    @cached_property
    def longest(self) -> float:
        """The step that a first field takes in one piece."""
        steps = self.record.dt[self.record.dt > 0]
        return steps.max() if self.single or np.ptp(steps) < 1e-6 * steps.max() else 1.3 * self.record.step

    @cached_property
    def long_runs(self) -> np.ndarray:
        return np.zeros((0, 2), int) if self.single else long_runs(self.record, self.folds, self.history)

    @property
    def readings(self) -> int:
        return self.rows * int(self.moving.sum())

    @property
    def margin(self) -> float:
        """Between networks. Noise stays in the score of single steps, but many of them leave little luck."""
        held = sum(len(fold.windows) for fold in self.folds)
        return MARGIN * (float(np.clip(np.sqrt(100 / held), 0.2, 1)) if self.single else 1.0)

    def budget(self, usual: int) -> int:
        """The user's iterations cap each stage, and lengthen the main ones."""
        if self.iterations is None:
            return usual
        return min(usual, self.iterations) if usual < ITERATIONS else self.iterations

    def may_go_on(self, share: float = 1.0) -> bool:
        """Whether less than this share of the work is spent. It is counted, not timed, so fits repeat."""
        return sum(self.work) < share * WORK * (
            1 + self.rows / 10_000 if self.single else 2 + self.rows / 50_000
        )

    def first_order(self, field: Field) -> bool:
        return is_wide(field) or self.iterations == 0

    def misfit(self, *estimates: Estimate) -> float:
        """The mean logarithm of the errors on the rows that were fitted; of several, the median."""
        levels = [np.inf if each.level is None else each.level[self.moving] for each in estimates]
        return float(np.median([np.log(level).mean() for level in levels]))

    def criterion(self, *estimates: Estimate) -> float:
        """Akaike's: the ``misfit``, and what the weights that the data settle have taken off it by luck."""
        settled = np.median([each.prior.settled if each.prior else 0 for each in estimates])
        return self.misfit(*estimates) + float(settled) / self.readings

    def lead(self, start: Candidate, found: Candidate) -> float:
        """How much a model has gained on its ``start``: in misfit, or by half its gain in score."""
        closer = self.misfit(*start.estimates) - self.misfit(*found.estimates)
        return max((start.score - found.score) / 2, closer)

    def leaves_only_noise(self, candidate: Candidate, slack: float = 1.0) -> bool:
        """Of a log. Unlike a model's own errors, noise does not add up along a free run."""
        noise = 0.75 * slack * np.exp(self.misfit(*candidate.estimates))
        return not self.single and candidate.error < max(noise, 10 * EXACT)

    def may_lack_states(self, start: Candidate, found: Candidate) -> bool:
        """Not if it leaves only noise, or large errors from row to row that are its linear ``start``'s."""
        least = max(self.misfit(*start.estimates) - MARGIN, np.log(DISTURBED / 2))
        return self.misfit(*found.estimates) < least and not self.leaves_only_noise(found)

    def free_runs(self, estimate: Estimate, windows: np.ndarray) -> np.ndarray:
        """The outputs (T, p) over the ``windows``, end to end."""
        record, field, noise, rows = self.record, estimate.field, estimate.estimator, windows[:, 0]
        # A noisy start would favour a model that forgets it too soon.
        if noise is not None and self.history == 1:
            starts = denoised(field, noise, record, rows)
        else:
            starts = states_at(field, noise, record, rows, self.history)
        return field.simulate(record, windows, starts)[:, : len(self.moving)]

    def unexplained(self, candidate: Candidate) -> float:
        """Of single steps, the mean error of the outputs. Exact ones, such as positions, flatter a score."""
        errors = self._relative(candidate.errors, candidate)[..., self.moving]
        return float(np.exp(np.log(errors.mean(axis=-1) + 1e-12).mean()))

    def _relative(self, errors: np.ndarray, candidate: Candidate) -> np.ndarray:
        return errors / (
            self.still.scale * self.record.step if candidate.field.shape.form == "increment" else 1.0
        )

    def _score(self, errors: np.ndarray, candidate: Candidate) -> float:
        """A log's is without the sensors' noise, which makes unlike models look alike.

        That also magnifies luck, so the fewer readings are held out, the more of the noise stays in.
        """
        if self.single:
            return score_of(self._relative(errors, candidate), self.moving)
        held = (len(self.record) - self.rows) * len(self.folds) * self.moving.sum()
        share = np.clip(1 - np.sqrt(200 / max(held, 1)), 0, 0.8)
        noise = share * np.minimum(self.record.roughness, errors**2)
        return score_of(np.sqrt(errors**2 - noise), self.moving)

    def scored(self, candidate: Candidate) -> Candidate:
        """With its errors on the held-out rows, and a score that also counts how far it drifts."""

        def errors_over(fold: int, windows: np.ndarray) -> np.ndarray:
            runs = candidate.voted(lambda c: self.free_runs(c.estimates[fold], windows))
            return run_errors(runs, self.record, windows)

        errors = np.array([errors_over(i, fold.windows) for i, fold in enumerate(self.folds)])
        if self.surprise is not None:
            return self._scored_by_rows(replace(candidate, errors=errors), self.surprise)
        score = held_out = self._score(errors, candidate)
        if len(self.long_runs):
            far = np.minimum([errors_over(i, self.long_runs)[:1] for i in range(len(self.folds))], LOST)
            # One fold that runs away says more of a kind of model than the others that stay.
            drift = self._score(np.sqrt(np.mean(far**2, axis=0)), candidate) - held_out
            score += min(LONG_SHARE * drift, MOST_DRIFT)
        return replace(candidate, errors=errors, error=float(np.exp(held_out)), score=score)

    def _scored_by_rows(self, candidate: Candidate, usual: np.ndarray) -> Candidate:
        """With an error of ``ROUGH`` at the ``usual`` surprise. Models differ little, so scores magnify."""

        def on_fold(i: int) -> np.ndarray:
            windows = self.folds[i].windows
            return candidate.voted(lambda c: surprises(c.estimates[i], self.record, windows, self.history))

        errors = np.abs(np.vstack([on_fold(i) for i in range(len(self.folds))]))
        means = np.nansum(errors, axis=0) / np.maximum(np.isfinite(errors).sum(axis=0), 1)
        excess = score_of(means / usual, self.moving)
        keenness = np.clip(np.sqrt(len(errors) * self.moving.sum() / 25), 2, 10)
        return replace(candidate, error=ROUGH * np.exp(excess), score=np.log(ROUGH) + keenness * excess)

    def judged(self, estimates: list[Estimate]) -> Candidate:
        def with_haste(haste: float) -> Candidate:
            hasty = [replace(estimate, haste=haste) for estimate in estimates]
            return self.scored(Candidate(hasty, hidden, np.empty(0)))

        field, noise = estimates[0].field, estimates[0].noise
        hidden = len(field.scale) - len(self.moving)
        found = with_haste(1)
        # The rougher a model, the less old rows say about its present state.
        for haste in (6, 36) if self.history > 1 and noise and noise.horizon else ():
            before, found = found, better(found, with_haste(haste), 0.01)
            if found is before:
                break
        units = field.width * (field.kind == "network")
        size = f" of {units} units" * bool(units) + f", {hidden} hidden states" * bool(hidden)
        self.report(f"{field.kind}{size}, held-out error {found.error:.3g}")
        return found

    def scores(self, estimates: list[Estimate]) -> list[float]:
        """Of each estimate on the windows of all the folds."""
        return [self.judged([each] * len(self.folds)).score for each in estimates]

    def trained(
        self, start: Candidate, change: Change = lambda e: e, iterations: int = ITERATIONS, aim: Aim = aimed
    ) -> Candidate:
        """After a ``change`` to each fold's estimate, a choice of its units by ``aim``, and some training."""
        record, rate = self.record, RATE if iterations >= ITERATIONS else RATE / 10
        # Where a model can be nearly right, its rare errors are at some edge that it has yet to learn.
        disturbed = all(each.error > DISTURBED for each in (start, *self.tried))

        def on_fold(job: tuple[Estimate, Fold], rng: np.random.Generator) -> Estimate:
            estimate, fold = job
            estimate = replace(estimate, robust=estimate.robust and disturbed)
            if not self.first_order(estimate.field):
                spans = sample(estimate.field, record, fold.train, self.single)
                estimate = aim(estimate, record, spans, rng)
                return improve(estimate, record, spans, self.budget(iterations), 0.02)
            if estimate.field.kind == "network":
                return improve_wide(estimate, record, fold.train, 5 * iterations, rate, rng)
            return estimate

        jobs = list(zip(map(change, start.estimates), self.folds, strict=True))
        estimates = side_by_side(on_fold, jobs, self.rng)
        self.work.extend(each.work for each in estimates if not self.first_order(each.field))
        self.tried.append(self.judged(estimates))
        return self.tried[-1]

    def at_horizon(self, estimate: Estimate, horizon: float) -> Estimate:
        """With a filter that lets a log's model run free for so long; 0 asks for the likeliest filter."""
        if estimate.noise is None or estimate.noise.horizon == horizon:
            return estimate
        noise = Noise.over(
            horizon or SHORT, estimate.noise.sensor, len(estimate.field.scale), self.record.step
        )
        return replace(estimate, noise=noise._replace(horizon=horizon))

    def begun(self, start: Candidate, change: Change, iterations: int, rival: float = np.inf) -> Candidate:
        """Like ``trained``, but under the likeliest filter, which makes the best use of a log.

        It gives up early if it has gained little, or is far behind a ``rival`` score.
        """
        if self.single:
            return self.trained(start, change, iterations)
        early = self.trained(start, lambda e: self.at_horizon(change(e), 0), 12)
        if early.score > rival + 3 * NEAR or self.lead(start, early) < PROMISING:
            return early
        return better(early, self.trained(early, iterations=iterations // 2), -0.1)

    def climbed(
        self, best: Candidate, *ways: Sequence[Change], margin: float = 0.005, iterations: int = 24
    ) -> Candidate:
        """Along the first of the ``ways`` that predicts better by the ``margin``, for as long as it does."""
        first = best
        for way in ways:
            for change in way if best is first and self.may_go_on(1.2) else ():
                before, best = best, better(best, self.trained(best, change, iterations), margin)
                if best is before:
                    break
        return best

    def at_best_horizon(self, best: Candidate) -> Candidate:
        """Free runs suit a model that cannot be right, but on a short log they fit its disturbances too."""
        if best.estimates[0].noise is None or self.first_order(best.field):
            return best
        longer = [partial(self.at_horizon, horizon=horizon) for horizon in (USUAL, LONG)]
        # The long runs of a score flatter it, since it has been fitted to most of them.
        margins = np.clip(100 / self.record.dt.sum(), 1.5 * (best.error > DISTURBED), 2.5)
        return self.climbed(best, longer, margin=MARGIN * margins)

    def points(self, candidate: Candidate) -> tuple[np.ndarray, np.ndarray]:
        """Some of the states (N, n) and inputs (N, m) that the first fold's estimate was fitted at."""
        estimate, spans = candidate.estimates[0], evenly(self.folds[0].train, 4000)
        x, rows = self.record.filled[rows_of(spans)], rows_of(spans)
        if estimate.noise is not None and len(estimate.field.scale) > x.shape[1]:
            x, rows = tracked(estimate.field, self.record, spans, estimate.noise)
        return x, self.record.inputs[rows]
