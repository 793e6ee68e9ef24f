"""Chooses a model: the best linear one first, then more structure for as long as the held-out error falls."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from don_gym.data.record import Record, rows_of
from don_gym.fitting.field import Field, empty_field
from don_gym.fitting.memory import dead_times, hidden_steps
from don_gym.fitting.problem import Noise, filtered
from don_gym.fitting.structure import hints, mirrored
from don_gym.fitting.training import MOST_WEIGHTS, Estimate, improve, improve_wide, is_wide, sample
from don_gym.fitting.validation import Fold, evenly, free_run_errors, score_of

MARGIN = 0.04
"""The share of the held-out error that a larger model must save to be preferred."""
HORIZONS = (1.0, 4.0, 16.0)
"""Of a log's filter, in units of its pace."""
EXACT = 1e-6
"""A relative error that leaves nothing to search for."""
ITERATIONS = 60


@dataclass(frozen=True, eq=False)
class Candidate:
    """One kind of model: its estimate on each fold, and their held-out errors (folds, 2, p) and score.

    ``record`` is what it is fitted to, in which the inputs are late by ``delays`` (m,).
    """

    estimates: list[Estimate]
    record: Record
    delays: np.ndarray
    errors: np.ndarray
    score: float

    @property
    def field(self) -> Field:
        return self.estimates[0].field


def better(first: Candidate, second: Candidate, margin: float = MARGIN) -> Candidate:
    """The ``second`` only if it wins by the margin."""
    return second if second.score < first.score - margin else first


@dataclass(frozen=True, eq=False)
class Search:
    """Scaled data, and how to fit and score fields on them.

    Attributes:
        still: the field in which nothing moves, which has the structure that the user stated.
        single: whether the record is single steps, not a log.
        history: the rows from which hidden states are recovered; 1 allows none.
        symmetric: whether the data lie around zero, so that a mirror may fit.
        width, depth, iterations: as the user gave them, if at all.
    """

    record: Record
    folds: list[Fold]
    still: Field
    single: bool
    history: int
    symmetric: bool
    width: int | None
    depth: int | None
    iterations: int | None
    rng: np.random.Generator
    report: Callable[[str], None]

    @cached_property
    def moving(self) -> np.ndarray:
        return self.still.wired.any(axis=1)

    @cached_property
    def readings(self) -> int:
        """How many numbers one fold learns from."""
        return int(np.sum(np.diff(self.folds[0].train) - 1) * self.moving.sum())

    def budget(self, usual: int) -> int:
        return (
            usual
            if self.iterations is None
            else min(usual, self.iterations)
            if usual < ITERATIONS
            else self.iterations
        )

    def judged(self, like: Candidate, estimates: list[Estimate]) -> Candidate:
        pairs = zip(estimates, self.folds, strict=True)
        errors = np.array(
            [free_run_errors(e.field, e.noise, like.record, fold.windows, self.history) for e, fold in pairs]
        )
        unit = (
            self.still.scale * self.record.step
            if self.single and self.still.shape.form == "increment"
            else 1.0
        )
        found = replace(like, estimates=estimates, errors=errors, score=score_of(errors / unit, self.moving))
        field, noise = estimates[0].field, estimates[0].noise
        hidden = len(field.scale) - len(self.moving)
        self.report(
            f"{field.kind}"
            + f" of {field.width} units" * (field.kind == "network")
            + f", {hidden} hidden states" * bool(hidden)
            + f", held-out error {np.exp(found.score):.3g}"
        )
        return found

    def trained(
        self,
        start: Candidate,
        change: Callable[[Estimate], Estimate] = lambda e: e,
        iterations: int = ITERATIONS,
        enough: float = 0.01,
    ) -> Candidate:
        """After a ``change`` to each fold's estimate, and some training."""
        estimates = []
        for estimate, fold in zip(map(change, start.estimates), self.folds, strict=True):
            if estimate.field.kind == "network" and (is_wide(estimate.field) or self.iterations == 0):
                steps = 10 * iterations
                estimate = improve_wide(
                    estimate,
                    start.record,
                    fold.train,
                    steps,
                    5e-3 if iterations >= ITERATIONS else 1e-3,
                    self.rng,
                    lambda _: None,
                )
            elif not is_wide(estimate.field):
                spans = sample(estimate.field, start.record, fold.train, self.single)
                estimate = improve(estimate, start.record, spans, self.budget(iterations), enough)
            estimates.append(estimate)
        return self.judged(start, estimates)

    def lengthened(self, best: Candidate) -> Candidate:
        """On ever longer free runs, for as long as that predicts better."""
        current = best
        for horizon in () if self.single or is_wide(best.field) else HORIZONS:
            if (noise := current.estimates[0].noise) and horizon > max(noise.horizon, self.record.step):

                def slower(e: Estimate, horizon: float = horizon) -> Estimate:
                    assert e.noise is not None
                    variance = e.noise.sensor if e.level is None else e.level**2
                    return replace(
                        e, noise=Noise.over(horizon, variance, len(e.field.scale), self.record.step)
                    )

                current = self.trained(current, slower, 24)
                best = better(best, current, 0.01)
                if current.score > best.score + 0.1:
                    break
        return best

    def regressed(self, field: Field, delays: np.ndarray, hidden: int = 0) -> Candidate:
        """The linear field that least squares gives on single steps: of the readings, or of a subspace's states."""
        record, estimates = self.record.delayed(delays), []
        for fold in self.folds:
            rows = rows_of(fold.train - np.array([0, 1]))
            rows = rows[np.isfinite(record.outputs[rows + 1]).any(axis=1)] if self.single else rows
            x, reached = record.filled[rows], record.filled[rows + 1]
            if hidden:
                rows, states = hidden_steps(record, self.folds[0].train, self.moving)
                x, reached = np.pad(states, ((0, 0), (0, 0), (0, hidden)))[..., : len(field.scale)]
            dt = record.dt[rows, None]
            tau = (dt / field.longest) ** np.arange(field.terms) @ replace(field, stages=1).trunk.T
            if field.shape.form == "increment":
                tau, reached = tau * dt / record.step, (reached - x) / record.step
            basis = tau[:, :, None] * field.basis(x, record.inputs[rows])[:, None]
            estimate = Estimate(field.fitted_to(basis.reshape(len(rows), -1), reached))
            if not self.single:
                variance = np.mean(reached[:, : len(self.moving)] ** 2, axis=0) * record.step**2 / 4
                noise = Noise.over(2 * record.step, variance, len(field.scale), record.step)._replace(
                    horizon=0.0
                )
                estimate = replace(estimate, noise=noise)
            estimates.append(estimate)
        return self.judged(Candidate([], record, delays, np.empty(0), np.inf), estimates)

    def linear(
        self, hidden: int = 0, delays: np.ndarray | None = None, still: Field | None = None
    ) -> Candidate:
        """A linear model with so many hidden states, under its likeliest noise."""
        still, m = still or self.still, self.record.inputs.shape[1]
        delays, steps = np.zeros(m) if delays is None else delays, self.record.dt[self.record.dt > 0]
        shape = replace(still.shape, states=still.shape.states + hidden)
        used = np.ptp(self.record.inputs, axis=0) > 0
        limits = np.hstack([still.limits, np.outer([-np.inf, np.inf], np.ones(hidden))])
        even, scale = np.ptp(steps) < 1e-6 * steps.max(), np.append(still.scale, np.ones(hidden))

        def blank(longest: float, stages: int, terms: int) -> Field:
            moving = np.concatenate([self.moving, np.ones(hidden, bool), used])
            return replace(empty_field(shape, moving, limits, longest, terms), stages=stages, scale=scale)

        longest = steps.max() if self.single or even else 1.3 * self.record.step
        terms = 1 if (even or not self.single) and shape.form == "increment" else 5 if len(steps) > 200 else 3
        staged = blank(longest, 4 if self.single or longest > 0.1 else 2, 1)
        direct = None if hidden else self.regressed(blank(longest, 1, 1 if even else terms), delays)
        if direct and (shape.sensors > 1 or shape.form == "paper" or is_wide(staged) or self.iterations == 0):
            return direct
        found = self.trained(self.regressed(staged, delays, hidden), iterations=30)
        # A step that is long against the system's quickest motion may follow no vector field at all.
        return better(found, direct, 0.1) if direct and self.record.step > 0.2 else found

    def linear_orders(self, most: int) -> list[Candidate]:
        """A linear model for each number of hidden states that may pay, with dead time if that pays too."""

        def ladder(delays: np.ndarray) -> list[Candidate]:
            found = [self.lengthened(self.linear(0, delays))]
            while len(found) <= most and (len(found) < 3 or found[-1].score < found[-3].score - MARGIN):
                found.append(self.lengthened(self.linear(len(found), delays)))
            return found

        prompt = ladder(np.zeros(self.record.inputs.shape[1]))
        delays = dead_times(self.record, self.folds[0].train, self.moving) if most else np.zeros(0)
        if not delays.any():
            return prompt
        late = ladder(self.likeliest(delays, max(0, simplest(prompt) - 1)))
        worth = [min(c.score + MARGIN * hidden for hidden, c in enumerate(found)) for found in (prompt, late)]
        return late if worth[1] < worth[0] - MARGIN / 2 else prompt

    def likeliest(self, delays: np.ndarray, hidden: int) -> np.ndarray:
        """The dead times near ``delays`` under which a linear model errs least on one fold's training rows."""
        one = replace(self, folds=self.folds[:1])
        start = one.trained(
            one.linear(hidden, delays),
            lambda e: replace(e, noise=e.noise and e.noise._replace(horizon=1.0)),
            12,
        )
        estimate, spans = start.estimates[0], evenly(self.folds[0].train, 3000)

        def level(delays: np.ndarray) -> tuple[float, Estimate]:
            found = improve(estimate, self.record.delayed(delays), spans, 7)
            return float(
                np.log(found.level[self.moving]).mean()
            ) if found.level is not None else np.inf, found

        best, estimate = level(delays)
        for i in np.flatnonzero(delays)[:4]:
            move = max(self.record.step, delays[i] / 4)
            for _ in range(7):
                for sign in (-1, 1):
                    trial = np.maximum(delays + sign * move * (np.arange(len(delays)) == i), 0)
                    if (found := level(trial))[0] < best - 1e-3:
                        (best, estimate), delays = found, trial
                        break
                else:
                    move /= 2
                if move < self.record.step / 5:
                    break
        return np.where(delays > 0.3 * self.record.step, delays, 0.0)

    def points(self, candidate: Candidate, fold: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Some of the states (N, n) and inputs (N, m) that an estimate was fitted at."""
        estimate, spans = candidate.estimates[fold], evenly(self.folds[fold].train, 4000)
        x = candidate.record.filled[rows_of(spans)]
        if estimate.noise is not None and len(estimate.field.scale) > x.shape[1]:
            x = filtered(estimate.field, candidate.record, spans, estimate.noise).states
        return x, candidate.record.inputs[rows_of(spans)]

    def room(self, field: Field) -> int:
        """The most units in one layer that the second-order optimiser can afford."""
        most = MOST_WEIGHTS if self.single else 0.7 * MOST_WEIGHTS
        return int((most - field.out.size) // (2 * len(field.shown) + len(field.out)))

    def network(self, linear: Candidate, width: int, depth: int = 1, mirror: bool = False) -> Candidate:
        """A network from a linear model, first on short runs, where errors have no time to mislead it."""

        def grown(e: Estimate) -> Estimate:
            field = (mirrored(e.field) if mirror else e.field).widened(width, depth, self.rng)
            return replace(
                e.changed(field), noise=e.noise and e.noise._replace(horizon=min(e.noise.horizon, 1.0))
            )

        return self.lengthened(self.trained(linear, grown))

    def wide(self, linear: Candidate, width: int, depth: int) -> Candidate:
        """A network for the first-order optimiser, trained three times as long for as long as that pays."""
        if self.single and linear.field.stages > 1:
            steps = self.record.dt[self.record.dt > 0]
            if linear.field.longest < steps.max() or self.record.step > 0.2:
                linear = replace(self, iterations=0).linear()
        if not self.single:
            linear = self.simplified(linear, rates_only=True)
        best = self.trained(linear, lambda e: e.changed(e.field.widened(width, depth, self.rng)))
        for iterations in (200, 600, 1800):
            if iterations * 10 * 256 > max(
                100 * self.readings / self.moving.sum(), 2e6 if self.iterations == 0 else 6e5
            ):
                break
            before, best = best, better(best, self.trained(best, iterations=iterations), 0)
            if best.score > before.score - 0.01:
                break
        return best

    def nonlinear(self, orders: list[Candidate]) -> Candidate:
        """The best network, on the linear model of whichever order suits it."""
        order = simplest(orders)
        linear, n, rows = orders[order], len(orders[order].field.scale), self.readings / self.moving.sum()
        room, large = (
            self.room(linear.field),
            int(np.clip(2 ** round(np.log2(max(4 * n, 0.8 * rows**0.5))), 32, 256)),
        )
        large = large if self.single else max(32, large // 2)
        if self.width or self.depth:
            width, depth = (
                self.width or max(8, min(16, room)),
                self.depth or (1 if (self.width or 0) <= room else 3),
            )
            if is_wide(linear.field.widened(width, depth, self.rng)) or self.iterations == 0:
                return self.wide(linear, width, depth)
            return self.polished(self.network(linear, width, depth))
        if self.iterations == 0 or room < n or (room < 1.5 * n and self.readings > 20 * MOST_WEIGHTS):
            return self.wide(linear, large, 3 if self.single else 2)
        width = min(room, max(8, n))
        best = self.network(linear, width)
        for direction in (1, -1):
            while 0 <= order + direction < len(orders) and np.exp(best.score) > 1e-3:
                other = self.network(orders[order + direction], width)
                if better(best, other, MARGIN * direction) is best:
                    break
                best, order, orders = other, order + direction, orders[order:] if direction > 0 else orders
                order -= (order - 1) * (direction > 0)
        if (
            self.symmetric
            and not linear.field.shape.mirror
            and linear.field.shape.form == "increment"
            and self.readings > 100
        ):
            best = better(best, self.network(orders[order], width, mirror=True), MARGIN / 2)
        best = self.simplified(best)
        while True:
            wider = min(
                2 * best.field.width,
                self.room(best.field)
                + best.field.width * len(best.field.out) // (2 * len(best.field.shown) + len(best.field.out)),
            )
            grown = best.field.widened(wider, 1, self.rng) if wider > best.field.width else best.field
            if np.exp(best.score) < EXACT or grown.free.sum() > self.readings / 2:
                break
            if wider < 1.25 * best.field.width:
                if np.exp(best.score) > 0.01 and rows >= 2000:
                    best = better(best, self.wide(orders[order], large, 3 if self.single else 2))
                break
            before, best = (
                best,
                better(
                    best, self.trained(best, lambda e, w=wider: e.changed(e.field.widened(w, 1, self.rng)))
                ),
            )
            if best.score > before.score - 2 * MARGIN:
                break
        return self.polished(best)

    def polished(self, best: Candidate) -> Candidate:
        """Exact data reward many more iterations than it takes to choose a size."""
        for _ in range(
            0 if is_wide(best.field) or self.iterations is not None or np.exp(best.score) > 0.03 else 4
        ):
            before, best = best, better(best, self.trained(best), 0)
            if best.score > before.score - 0.1 or np.exp(best.score) < EXACT:
                break
        return best

    def quadratic(self, linear: Candidate) -> Candidate:
        """With the products of all pairs of features, which many laws of physics and chemistry are made of."""
        size = linear.field.with_products().free.sum()
        if (
            self.width
            or self.depth
            or self.iterations == 0
            or size > min(0.5 * MOST_WEIGHTS, self.readings / 3)
        ):
            return linear
        return self.lengthened(self.trained(linear, lambda e: e.changed(e.field.with_products()), 30))

    def simplified(self, best: Candidate, rates_only: bool = False) -> Candidate:
        """With each hinted-at structure that costs nothing on held-out data."""
        if self.readings < 100 * self.moving.sum():
            return best
        x, u = self.points(best)
        found = hints(best.field, x, u, len(self.moving), min(0.3, 20 * np.exp(best.score) + 1e-5))
        groups, trials = [[hint for hint in found if hint.rate is not None or not rates_only]], 5

        while groups and groups[0] and trials:
            group, trials = groups.pop(0), trials - 1

            def simpler(e: Estimate, group: list = group) -> Estimate:
                field = e.field
                for hint in group:
                    needed = hint.rate is None and len(field.columns(hint.state)) == field.shape.features
                    if not needed and (hint.rate is None or field.columns(hint.rate)):
                        field = hint.applied(field, x, u)
                return e.changed(field)

            trial = self.trained(best, simpler, 18)
            if trial.score < best.score + 0.01 + 0.2 * (np.exp(trial.score) < EXACT):
                best = trial
            elif len(group) > 1:
                groups += [group[: len(group) // 2], group[len(group) // 2 :]]
        return best

    def choose(self, most_hidden: int, members: int) -> tuple[Candidate, Candidate]:
        """The best model, and the best linear one."""
        orders = self.linear_orders(most_hidden)
        linear = best = orders[simplest(orders, MARGIN / 2)]
        if np.exp(linear.score) > EXACT and self.moving.any():
            quadratic = better(linear, self.quadratic(orders[simplest(orders)]), 2 * MARGIN)
            if np.exp(quadratic.score) < 100 * EXACT:
                return self.simplified(quadratic), linear
            # Members differ in their units, and a short log's networks gain from being pooled.
            margin = -0.1 if members > 1 else 0.0 if len(self.folds) > 1 else MARGIN / 2
            network = self.nonlinear(orders)
            best = better(linear, network, margin)
            # A quadratic field can blow up in finite time, so it must do clearly better.
            best = better(best, quadratic, 2 * MARGIN + 0.5 * (members > 1))
        return self.simplified(best) if best.field.kind != "network" or self.width or is_wide(
            best.field
        ) else best, linear


def simplest(orders: list[Candidate], margin: float = MARGIN) -> int:
    """The best number of hidden states, when each must save the share ``margin`` of the error."""
    return int(np.argmin([candidate.score + margin * hidden for hidden, candidate in enumerate(orders)]))
