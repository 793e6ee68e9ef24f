"""The linear models that every search starts from: one for each order, with and without dead time."""

from dataclasses import replace

import numpy as np

from don_gym.data.record import rows_of
from don_gym.fitting.field import Field, empty_field
from don_gym.fitting.memory import dead_times, hidden_steps
from don_gym.fitting.problem import Noise
from don_gym.fitting.search import MARGIN, SHORT, Candidate, Search, better, simplest
from don_gym.fitting.training import Estimate, improve
from don_gym.fitting.validation import evenly


def regressed(search: Search, field: Field, delays: np.ndarray) -> Candidate:
    """The linear field that least squares gives on single steps, of the readings or of a subspace's states."""
    record, estimates, p, n = search.record.delayed(delays), [], len(search.moving), len(field.scale)
    for fold in search.folds[: 1 if n > p else None]:
        rows = rows_of(fold.train - np.array([0, 1]))
        x, reached = record.filled[rows], record.filled[rows + 1]
        if n > p:
            rows, states = hidden_steps(record, fold.train, search.moving)
            x, reached = np.pad(states, ((0, 0), (0, 0), (0, n)))[..., :n]
        dt = record.dt[rows, None]
        tau = (dt / field.longest) ** np.arange(field.terms) @ replace(field, stages=1).trunk.T
        if field.shape.form == "increment":
            tau, reached = tau * dt / record.step, (reached - x) / record.step
        basis = (tau[:, :, None] * field.basis(x, record.inputs[rows])[:, None]).reshape(len(rows), -1)
        noise = Noise.over(SHORT, np.mean(reached[:, :p] ** 2, axis=0) * record.step**2, n, record.step)
        estimates.append(
            Estimate(field.fitted_to(basis, reached), None if search.single else noise, caution=0.6)
        )
    estimates = [replace(e, caution=Estimate.caution) if search.single else e for e in estimates]
    return search.judged(estimates * (len(search.folds) // len(estimates)), record, delays)


def linear_model(search: Search, hidden: int = 0, delays: np.ndarray | None = None) -> Candidate:
    """With so many hidden states, and these dead times (m,)."""
    still, record = search.still, search.record
    delays, steps = np.zeros(record.inputs.shape[1]) if delays is None else delays, record.dt[record.dt > 0]
    shape, even = replace(still.shape, states=still.shape.states + hidden), np.ptp(steps) < 1e-6 * steps.max()
    moving = np.concatenate([search.moving, np.ones(hidden, bool), np.ptp(record.inputs, axis=0) > 0])
    limits = np.hstack([still.limits, np.outer([-np.inf, np.inf], np.ones(hidden))])
    longest = steps.max() if search.single or even else 1.3 * record.step

    def blank(stages: int, terms: int) -> Field:
        field = empty_field(shape, moving, limits, longest, terms)
        return replace(field, stages=stages, scale=np.append(still.scale, np.ones(hidden)))

    staged = blank(4 if search.single or longest > 0.1 else 2, 1)
    terms = 1 if even or not search.single else 5 if len(steps) > 200 else 3
    if shape.sensors > 1 or shape.form == "paper" or search.first_order(staged):
        return regressed(search, blank(1, terms), delays)
    found = search.begun(regressed(search, staged, delays), lambda e: e, 24)
    # A step that is long against the system's quickest motion may follow no vector field at all.
    if record.step > 0.2 and not hidden:
        return better(found, search.trained(regressed(search, blank(1, terms), delays), iterations=6), 0.1)
    return found


def linear_orders(search: Search, most: int) -> list[list[Candidate]]:
    """A model for each number of hidden states that may pay; then the same with dead time, if that may."""

    def ladder(delays: np.ndarray | None) -> list[Candidate]:
        found = [linear_model(search, 0, delays)]
        while len(found) <= most and len(found) < found.index(simplest(found)) + 3:
            found.append(linear_model(search, len(found), delays))
        return found

    prompt = ladder(None)
    delays = dead_times(search.record, search.folds[0].train, search.moving) if most else np.zeros(0)
    if not delays.any() or search.first_order(prompt[0].field):
        return [prompt]
    late = ladder(delays)
    # The first guess takes a slow start for dead time, which a hidden state explains better.
    order = min(max(1, late.index(simplest(late, MARGIN / 2))), len(late) - 1)
    if not (refined := refined_delays(search, late[order])).any():
        return [prompt]
    late = late if np.array_equal(refined, delays) else ladder(refined)
    lead = simplest(prompt).score - simplest(late).score
    lead += MARGIN * (prompt.index(simplest(prompt)) - late.index(simplest(late)))
    return [late] if lead > 4 * MARGIN else [prompt, late] if lead > 0 else [prompt]


def refined_delays(search: Search, candidate: Candidate) -> np.ndarray:
    """The dead times near a candidate's own under which it errs least on one fold's training rows."""
    spans, step, delays = evenly(search.folds[0].train, 3000), search.record.step, candidate.delays
    estimate = search.at_horizon(candidate.estimates[0], SHORT)

    def level(delays: np.ndarray) -> tuple[float, Estimate]:
        found = improve(estimate, search.record.delayed(delays), spans, 13)
        return np.inf if found.level is None else float(np.log(found.level[search.moving]).mean()), found

    best, estimate = level(delays)
    for i in np.flatnonzero(delays)[:4]:
        move = max(step, delays[i] / 4)
        for _ in range(7):
            for sign in (-1, 1) if move > step / 5 else ():
                trial = np.maximum(delays + sign * move * (np.arange(len(delays)) == i), 0)
                if (found := level(trial))[0] < best - 1e-3:
                    (best, estimate), delays = found, trial
                    break
            else:
                move /= 2
    return np.where(delays > 0.3 * step, delays, 0.0)
