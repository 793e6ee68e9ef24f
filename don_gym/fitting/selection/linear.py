"""The linear models that every search starts from: one for each order, with and without dead time."""

from dataclasses import replace

import numpy as np

from don_gym.data.record import Record, evenly, rows_of
from don_gym.fitting.selection.hidden_states import slowest_mode, whitened, with_constant, with_lag
from don_gym.fitting.selection.regression import least_squares, poles
from don_gym.fitting.selection.search import MARGIN, SHORT, Candidate, Search, better, simplest
from don_gym.fitting.selection.structure import simplified
from don_gym.fitting.selection.subspace import Subspace, most_lags, subspace
from don_gym.fitting.training.estimate import Estimate, improve
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.problem import Noise, tracked
from don_gym.fitting.training.step_size import quickest_decay


def regressed(search: Search, field: Field, record: Record, steps: np.ndarray | Subspace) -> Estimate:
    """The least-squares linear field on single ``steps``: those in some spans, or those of a subspace."""
    p, n = len(search.moving), len(field.scale)
    if n > p and not isinstance(steps, Subspace):
        steps = subspace(record, steps, most_lags(record, steps), 1e-4)
    if isinstance(steps, Subspace):
        rows, (x, reached) = steps.rows, np.pad(steps.states[..., :n], ((0, 0), (0, 0), (0, n)))[..., :n]
    else:
        rows = rows_of(steps - np.array([0, 1]))
        x, reached = record.filled[rows], record.filled[rows + 1]
    dt = record.dt[rows, None]
    tau = (dt / field.longest) ** np.arange(field.terms) @ replace(field, stages=1).trunk.T
    if field.shape.form == "increment":
        tau, reached = tau * dt / record.step, (reached - x) / record.step
    basis = (tau[:, :, None] * field.basis(x, record.inputs[rows])[:, None]).reshape(len(rows), -1)
    if isinstance(steps, Subspace):  # under feedback, the inputs answer to the surprise too
        reached = reached - steps.surprise @ least_squares(np.c_[steps.surprise, basis], reached)[:p]
    field = field.fitted_to(basis, reached)
    noise = Noise.over(SHORT, np.mean(reached[:, :p] ** 2, axis=0) * record.step**2, n, record.step)
    return Estimate(field) if search.single else Estimate(field, noise, caution=0.6)


def linear_model(search: Search, delays: np.ndarray | None = None) -> Candidate:
    """Without hidden states, and with these dead times (m,)."""
    still, shape, steps = search.still, search.still.shape, search.record.dt[search.record.dt > 0]
    delays = np.zeros(search.record.inputs.shape[1]) if delays is None else delays
    record, even, longest = search.record.delayed(delays), np.ptp(steps) < 1e-6 * steps.max(), search.longest

    def first(field: Field) -> Candidate:
        return search.judged(
            [regressed(search, field, record, f.train) for f in search.folds], record, delays
        )

    staged = replace(still, longest=longest, stages=4 if search.single or longest > 0.1 else 2)
    # With more terms than the data have lengths of step, the series would be free to swing between those.
    lengths = 1 if even or not search.single else len(np.unique(np.round(20 * steps / np.ptp(steps))))
    terms = min(lengths, 5 if len(steps) > 200 else 3)
    direct = replace(still, longest=longest, out=still.out.repeat(terms, axis=0))
    if shape.sensors > 1 or shape.form == "paper" or search.first_order(staged):
        return first(direct)
    found = search.begun(first(staged), lambda e: e, 24)
    # A step that is long against the system's quickest motion may follow no vector field at all. Nor can a
    # Runge-Kutta step damp a mode that dies within it, which the pace takes for noise.
    coarse = record.step > 0.2 and found.error > 0.1
    stiff = not search.single and poles(record, 1).real.min() < 0.5
    if (coarse or stiff) and search.budget(24) == 24:
        # A network would be held back by such a mode more than a linear model shows, so a draw will do.
        draw = stiff and quickest_decay(found.field) * record.step > 1.2
        return better(found, search.begun(first(direct), lambda e: e, 6), -0.05 if draw else 0.1)
    return found


def _fitted(search: Search, estimate: Estimate, record: Record, *horizons: float) -> tuple[float, Estimate]:
    """On rows from all over the log, with the logarithm of the error that is left."""
    spans = evenly(record.runs, 2000)
    for horizon in horizons:
        estimate = improve(search.at_horizon(estimate, horizon), record, spans, search.budget(13), 0.02)
        search.work.append(estimate.work)
    return search.misfit(estimate), estimate


def one_more_state(search: Search, last: Candidate) -> Candidate:
    """The best of three starts: a subspace's states, and the last model's with a slow or a quick lag."""
    old, record = last.estimates[0], last.record
    assert old.noise is not None
    fields = [with_lag(old.field, min(rate, 1 / record.step), search.rng) for rate in (0.5, 3.0)]
    noise = old.noise._replace(process=np.append(old.noise.process, old.noise.process[-1]))
    starts = [replace(old.changed(field), noise=noise) for field in fields]
    starts.append(replace(regressed(search, fields[0], record, record.runs), noise=noise))
    best = min((_fitted(search, start, record, SHORT) for start in starts), key=lambda pair: pair[0])[1]
    horizon = old.noise.horizon
    found = replace(last, estimates=[best] * len(search.folds))
    white = whitened(best.field, search.points(found)[0], len(search.moving))
    return search.trained(found, lambda e: search.at_horizon(e.changed(white), horizon), 12)


def linear_orders(search: Search, most: int, hasty: bool = False) -> list[list[Candidate]]:
    """A model for each number of hidden states that may pay; and the same with dead time, if that may.

    The first guess at the dead times stands if it is certain, if ``hasty``, and for a large system.
    """
    large = search.still.free.sum() > 80

    def ladder(first: Candidate) -> list[Candidate]:
        # Rates that are tied save weights, but a rough model of single steps would tie the wrong ones.
        tied = large and not (search.single and first.error > 0.15)
        found = [simplified(search, first, rates_only=True) if tied else first]
        while len(found) <= most and len(found) < found.index(simplest(found)) + 3:
            costly = (len(found) > 2 or large) and not search.may_go_on(0.2)
            if costly or search.first_order(with_lag(found[-1].field, 1.0, search.rng)):
                break
            found.append(one_more_state(search, found[-1]))
        return found

    plain = linear_model(search)
    delays, sure = search.dead_times if most else (np.zeros(0), np.zeros(0, bool))
    if sure.any():
        # Dead times tend to have one cause, so doubtful ones count if they are no longer.
        late = ladder(linear_model(search, delays * (delays <= 1.3 * delays[sure].max())))
        if large or hasty:
            return [late]
        prompt = ladder(plain)
        return [late] if simplest(prompt).score > simplest(late).score + 5 * MARGIN else [late, prompt]
    if (large or hasty) and delays.any():
        return [ladder(simplest([plain, linear_model(search, delays)], MARGIN / 2))]
    prompt = ladder(plain)
    if not delays.any() or not (delays := _likeliest_delays(search, delays, prompt[:2][-1])).any():
        return [prompt]
    late = ladder(linear_model(search, delays))
    lead = simplest(prompt).score - simplest(late).score
    lead += MARGIN * (
        prompt.index(simplest(prompt)) - late.index(simplest(late)) - np.count_nonzero(delays) + 1
    )
    return [late] if lead > 5 * MARGIN else [prompt, late] if lead > 0 else [prompt]


def _likeliest_delays(search: Search, guess: np.ndarray, prompt: Candidate) -> np.ndarray:
    """A ``guess`` may take a slow start for dead time. None is left if a ``prompt`` model fits as well."""
    one = replace(search, folds=search.folds[:1], tried=[])
    tries = [one_more_state(one, linear_model(one, share * guess)) for share in (1, 0.7, 0.4)]
    without, *misfits = (_fitted(search, c.estimates[0], c.record, 0)[0] for c in (prompt, *tries))
    return 0 * guess if min(misfits) > without - 0.005 else refined_delays(search, tries[np.argmin(misfits)])


def without_creep(search: Search, best: Candidate) -> Candidate:
    """A linear model, with a constant in place of a hidden mode that is slower than any run.

    Such a mode stands for what differs between runs, such as a room's temperature. The log says nothing of
    where it leads, so it may well grow, or reverse an input's effect in the end.
    """
    field, record, p = best.field, best.record, len(search.moving)
    if field.kind != "linear" or field.stages == 1 or not p < len(field.shape.plain) == len(field.scale):
        return best
    longest = np.max(record.clock[record.runs[:, 1] - 1] - record.clock[record.runs[:, 0]])
    rates = [slowest_mode(each.field)[0] for each in best.estimates]
    if np.median(rates) * longest > 1 or np.isinf(rates).any():
        return best

    def frozen(estimate: Estimate) -> Estimate:
        assert estimate.noise is not None
        states = tracked(estimate.field, record, evenly(record.runs, 4000), estimate.noise)[0]
        return estimate.changed(with_constant(estimate.field, states, p))

    return better(best, search.trained(best, frozen, 24), -4 * MARGIN)


def refined_delays(search: Search, candidate: Candidate) -> np.ndarray:
    """The dead times near a candidate's own under which it errs least. A certain one can only grow."""
    step, delays, (guess, sure) = search.record.step, candidate.delays, search.dead_times
    least, most = guess * sure, np.where(sure, 1.2 * guess + step, np.inf)
    best, estimate = _fitted(search, candidate.estimates[0], candidate.record, 0)
    for i in np.flatnonzero(delays)[:4]:
        move = step / 2 if sure[i] else max(step, delays[i] / 5)
        for _ in range(7):
            for sign in (-1, 1) if move > step / 3 and search.may_go_on(0.4) else ():
                trial = np.clip(delays + sign * move * (np.arange(len(delays)) == i), least, most)
                if trial[i] == delays[i]:
                    continue
                if (found := _fitted(search, estimate, search.record.delayed(trial), 0))[0] < best - 5e-3:
                    # The gain may be from the further training alone.
                    best, estimate = _fitted(search, estimate, search.record.delayed(delays), 0)
                if found[0] < best - 5e-3:
                    (best, estimate), delays = found, trial
                    break
            else:
                move /= 2
    return np.where(delays > 0.3 * step, delays, 0.0)
