"""Improves one field on given rows, with whichever optimiser its size allows."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from don_gym.data.record import Record, ages_of, evenly, rows_of
from don_gym.fitting.training.batches import Windows
from don_gym.fitting.training.chains import chains
from don_gym.fitting.training.field import Field, Reflection
from don_gym.fitting.training.filtering import Noise, filtered, retuned, stretches
from don_gym.fitting.training.objective import Objective
from don_gym.fitting.training.problem import Problem
from don_gym.fitting.training.second_order import Prior, levenberg_marquardt
from don_gym.fitting.training.step_size import finer, unaliased

ROUND = 6
"""Iterations between two estimates of the noise, the prior and the integrator's step."""
MOST_WEIGHTS = 1100
"""For the second-order optimiser, whose cost grows with their cube."""
MOST_PIECES, FEW_WEIGHTS = 16, 50
"""Into which the integrator may cut a step; a field of few weights can afford twice as many."""
RATE = 3e-2
"""The learning rate of the first-order optimiser, for a network that has much to learn."""
SETTLING = 12
"""The first rows of a span, in which a filter's hidden states are too far off to begin a free run."""
WORK = 1.5e7
"""About how many multiplications an iteration of the search may take. The last stage takes all the rows."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A field, with what was learned on the way to it.

    Attributes:
        noise: of its filter; None for single steps.
        level: (p,), its RMSE on the rows that it was fitted to, per step or under that filter.
        steps: of its longest training by the first-order optimiser.
        work: about how many multiplications its last training took.
        caution: the prior's weight. At 1, errors that a log's rows share count as if they hid everything.
        haste: how much quicker the ``estimator`` forgets old rows than the filter of training does.
        shrinkage: how many times the usual price the first-order optimiser puts on weights.
        trust: how many times less process noise training's filter expects than the likeliest one would.
        robust: whether a log's rows count the less the larger the errors about them are.
        reflection: whose images of the data the first-order optimiser trains on too.
        taught: whether it began as a student of Lagrange's equations.
        lags: how many of its last states are fixed lags, which the first-order optimiser leaves as they are.
    """

    field: Field
    noise: Noise | None = None
    prior: Prior | None = None
    level: np.ndarray | None = None
    damping: float = 1e-3
    steps: int = 0
    caution: float = 0.05
    work: float = 0.0
    haste: float = 1.0
    shrinkage: float = 1.0
    trust: float = 1.0
    robust: bool = False
    reflection: Reflection | None = None
    taught: bool = False
    lags: int = 0

    @property
    def estimator(self) -> Noise | None:
        """The filter that recovers hidden states at the start of a free run."""
        noise = self.noise and self.noise._replace(unsettled=0.0)
        if noise is None or not noise.horizon:
            return noise
        return noise._replace(process=noise.process * self.haste**2, horizon=noise.horizon / self.haste)

    def changed(self, field: Field) -> "Estimate":
        """For a field with other free weights."""
        return replace(self, field=field, prior=None, damping=1e-3)

    def with_more(self, field: Field) -> "Estimate":
        """For a field with more hidden states, which its filter takes to be as noisy as the last one."""
        assert self.noise is not None
        process = np.pad(self.noise.process, (0, len(field.scale) - len(self.field.scale)), "edge")
        return replace(self.changed(field), noise=self.noise._replace(process=process))


def is_wide(field: Field) -> bool:
    return bool(field.reach or field.free.sum() > MOST_WEIGHTS)


def cost_per_row(field: Field, record: Record) -> float:
    """The multiplications that the derivatives of one row take."""
    n, weights, pieces = len(field.scale), field.flat.size, max(1.0, record.step / field.longest)
    return pieces * (
        field.stages * len(field.signs) * (n + 2) * (weights / 2 + 150) + n * n * field.free.sum() / 8
    )


def iteration_cost(field: Field, record: Record, spans: np.ndarray) -> float:
    """The multiplications of one step of Levenberg-Marquardt on the ``spans``."""
    return float(np.sum(np.diff(spans) - 1) * cost_per_row(field, record) + field.free.sum() ** 3 / 10 + 1e6)


def sample(field: Field, record: Record, spans: np.ndarray, single: bool) -> np.ndarray:
    """As much of the ``spans`` as it takes to judge a field of this size."""
    needed = (8 if single else 20) * field.free.sum() / record.outputs.shape[1]
    rows = int(max(needed, np.clip(WORK / cost_per_row(field, record), 1000 if single else 3000, 6000)))
    if single:
        return spans[:rows]
    # A long log can settle more than a few of its rows can, and one of fine rows needs more for its paces.
    return evenly(spans, int(max(rows, min(max(np.diff(spans).sum() / 3, 250 / record.step), 12_000))))


def posed(
    estimate: Estimate, record: Record, spans: np.ndarray, rounds: int, history: int = 0
) -> tuple[Problem, Noise | None]:
    """The problem to improve it on, and its filter's noise after up to so many ``rounds`` of tuning.

    With a ``history``, the spans are forecasts that begin with so many rows for its estimator to read.
    """
    field, noise, level = estimate.field, estimate.noise, estimate.level
    if noise is None:
        return Problem.of_steps(field, record, spans, 0.0 if level is None else level / 30), None
    if history:
        return Problem.of_forecasts(field, record, spans, estimate.estimator or noise, history), noise
    if len(field.scale) > record.outputs.shape[1]:
        # On whole runs, hidden states could count from the run's start, where no history would recover them.
        # In short pieces, they could begin anew so often that slow modes go unlearned.
        spans = stretches(spans, record.step, 9)
    noise = retuned(field, record, spans, noise, 1 if noise.horizon else rounds, estimate.trust)
    return Problem.of_log(field, record, spans, noise, estimate.caution, estimate.robust), noise


def improve(
    estimate: Estimate,
    record: Record,
    spans: np.ndarray,
    iterations: int,
    enough: float = 0.01,
    settle: bool = False,
    history: int = 0,
) -> Estimate:
    """Levenberg-Marquardt on the ``spans``, until a round lowers the cost by less than the share ``enough``.

    With ``settle``, the weights are near their optimum already, and the prior is first made to agree.
    For ``history``, see ``posed``.
    """
    field, noise, level, damping = estimate.field, estimate.noise, estimate.level, estimate.damping
    prior = estimate.prior or Prior.of(field)
    steps, work = record.dt[record.dt > 0], 0.0
    for done in range(0, iterations if field.free.any() else 0, ROUND):
        now = replace(estimate, field=field, noise=noise, level=level)
        problem, noise = posed(now, record, spans, 1 if done else 3, history)
        # A model that has settled many weights on few readings has fitted some of the noise too.
        spare = max(1 - prior.settled / np.count_nonzero(problem.weights), 0.05)
        problem = replace(problem, weights=problem.weights * np.sqrt(spare))
        objective = Objective(problem)
        flat, errors, level = objective.flat, objective.residuals(objective.flat), problem.level
        most = MOST_PIECES * (1 + (len(flat) <= FEW_WEIGHTS)) if noise is None or level.max() < 0.01 else 2
        if done and (fine := finer(field, record, most)) is not None:
            # At one step length, the weights make up for the integrator, and only other lengths suffer.
            pace = 1.0 if noise is None else record.step
            allowed = (
                0.3
                if np.ptp(steps) > 0.3 * record.step and noise is None
                else max(0.5, 1e-3 * pace / level.max())
            )
            refined = Objective(replace(problem, field=fine))
            if np.sum((refined.residuals(flat) - errors) ** 2) > allowed**2 * np.sum(errors**2):
                objective, field, errors = refined, fine, np.full(1, np.inf)
        if settle and not done and estimate.prior is None:
            curvature = objective.linearise(flat)[0]
            for _ in range(4):
                prior = prior.updated(flat, curvature, estimate.caution)
        precision, last = prior.spread**-2.0, None
        before = cost = errors @ errors + precision @ (flat - prior.center) ** 2
        descent = levenberg_marquardt(objective, flat, precision, min(damping, 1e-3), prior.center)
        price = iteration_cost(field, record, problem.spans)
        for last in islice(descent, min(ROUND, iterations - done)):
            cost, gain, work = last.cost, 1 - last.cost / cost, work + price
            if gain < enough / 20 and last.damping < 1e-4:
                break
        if last is None:
            break
        field, damping, prior = (
            objective.at(last.flat) if noise is None else unaliased(objective.at(last.flat)),
            last.damping,
            prior.updated(last.flat, last.curvature, estimate.caution),
        )
        if done and cost > (1 - enough) * before:
            break
    return replace(estimate, field=field, noise=noise, prior=prior, level=level, damping=damping, work=work)


def improve_wide(
    estimate: Estimate,
    record: Record,
    spans: np.ndarray,
    steps: int,
    rate: float,
    rng: np.random.Generator,
    newest: int = 0,
) -> Estimate:
    """``steps`` of SOAP on the ``spans``, of which the last ``newest`` are drawn more often."""
    from don_gym.fitting.training.first_order import train_wide

    field = estimate.field
    if estimate.noise is None:
        starts, windows = record.filled[spans[:, 0]], chains(record, spans[:, 0])
    else:
        # Where the linear model gained from free runs, so does the network.
        length = max(int(np.clip(1 / record.step, 4, 12)), 12 * (estimate.noise.horizon > 1))
        passes = field.stages * np.ceil(record.step / field.longest - 1e-4)
        length = int(np.clip(48 / passes, length, 2 * length))
        origins = rows_of(spans)
        # A filter's outputs would hold the errors of the model so far, and users start from readings too.
        starts = record.filled[origins]
        if len(field.scale) > starts.shape[1]:
            noise = estimate.noise._replace(horizon=0.0)
            noise = retuned(field, record, evenly(spans, 1500), noise, 0 if estimate.lags else 6)
            starts = filtered(field, record, spans, noise).states
        # Held-out rows follow the end of a span, unless its run ends there.
        room = spans[:, 1].repeat(np.diff(spans).ravel()) - 1 - origins
        kept = (room >= length) | ((room > 0) & (record.dt[origins + room] == 0))
        if len(field.scale) > record.outputs.shape[1]:
            kept &= ages_of(spans) >= np.minimum(SETTLING, room // 3)
        origins, starts = (origins[kept, None], starts[kept]) if kept.any() else (origins[:, None], starts)
        windows = np.minimum(origins + np.arange(length), record.runs[record.run_of[origins], 1] - 1)
    chances = np.ones(len(starts))
    chances[len(starts) - newest :] = max(1, (len(starts) - newest) / (3 * max(newest, 1)))
    rates = rate * np.minimum(
        np.arange(1, steps + 1) / min(100, steps / 10), np.linspace(1, 0, steps, endpoint=False)
    )
    runs = Windows(record, starts, windows, chances, estimate.reflection)
    field = train_wide(field, runs, rates, estimate.shrinkage, rng, estimate.lags)
    return replace(estimate.changed(field), steps=max(estimate.steps, steps))
