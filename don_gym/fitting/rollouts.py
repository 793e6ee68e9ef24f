"""Fitting to measured logs, which are noisy and may show only part of the state."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from don_gym.data.record import Record, record_of, rows_of
from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError
from don_gym.fitting.committee import pool
from don_gym.fitting.encoder import in_log_units
from don_gym.fitting.extension import fit_operator, ground_for, sized, state_units
from don_gym.fitting.field import Field, Units
from don_gym.fitting.scaling import MOST_STARTS, coverage
from don_gym.fitting.search import LENGTHS, Choice, Search, choose
from don_gym.fitting.shooting import Estimate
from don_gym.fitting.steps import stack
from don_gym.fitting.survey import evenly, hard_stops, split, time_scale, varies
from don_gym.fitting.verdict import verdict
from don_gym.progress import Report, part_of, progress_bar

FEWEST_ROWS = 12
MOST_HIDDEN = 6
ITERATIONS = 40
WORK = 2.5e9
"""About how many multiplications one iteration may take. It caps the rows that are fitted."""
LARGEST_COMMITTEE = 32


def fit_rollouts(
    data: Transitions,
    architecture: Architecture,
    *,
    history: int | Literal["auto"] | None,
    size: dict[str, int],
    members: int,
    iterations: int | None,
    seed: int,
    progress: bool,
) -> Surrogate:
    """Choose a model, judge it on held-out stretches, and then fit it to the whole log. See ``fit``."""
    a, rng = architecture, np.random.default_rng(seed)
    whole = record_of(data).unwrapped(a.turns)
    if len(whole) < FEWEST_ROWS:
        raise InputError(f"Fitting needs at least {FEWEST_ROWS} rows of a log, but there are {len(whole)}.")
    if not varies(whole.outputs).any():
        raise InputError(f"{', '.join(data.state_names)} never changed, so there is no motion to learn.")
    pace = time_scale(whole, a.angles)
    units = Units.of(whole, a, pace)
    tanh_units = min(8 if whole.clock[-1] < 300 * pace else 16, max(1, 2 * size.get("width", 99) // 3))
    most_rows = int(np.clip(WORK / _work_per_row(a, 2 if history else 0, tanh_units), 2000, 25_000))
    stride = int(np.clip(pace / whole.step // 25, 1, -(-len(whole) // most_rows)))
    record = whole.thinned(stride) if stride > 1 else whole
    record = record.pick(evenly(record.runs, most_rows))

    rows = history if isinstance(history, int) else _history_for(whole, pace) if history else 1
    search = Search(units.scaled(record), -(-rows // stride), tanh_units, iterations or ITERATIONS, rng)
    limits = hard_stops(whole, a.angles) if data.limits is None else data.limits
    moving, p = units.moving[: a.states], a.states
    still = Field.still(a, moving, (limits - units.center[:p]) / units.spread[:p], search.record.step)
    most_hidden = min(MOST_HIDDEN, (rows - 1) * int(moving.sum()), max(1, len(record) // 25))
    train, held = split(search.record, 1.0)

    # The matrices are small, so more threads only wait for each other.
    with threadpool_limits(1, "blas"), progress_bar("Fitting", 1, progress) as report:
        choice = choose(search, still, most_hidden, part_of(report, 0, 0.3))
        maker = _Maker(data, search, choice, units, limits, size, members, rows)
        windows = search.windows(held)
        linear = _linear_baseline(search, still, choice.field.hidden, train, windows) * units.spread[:p]
        trial = maker.model(train, part_of(report, 0.3, 0.65))
        held_out = verdict(trial, record, windows, linear, history is not None)
        model = maker.model(record.runs, part_of(report, 0.65, 1))
    recipe = {"loss": "rollouts", "rows": len(whole), "rows_fitted": len(record), "runs": len(whole.runs)}
    recipe |= {"dt": whole.step, "evenly_spaced": bool(np.ptp(data.dt) < 1e-6 * whole.step)}
    recipe |= {"history": rows if model.hidden else None, "nonlinear": choice.nonlinear}
    return replace(model, held_out=held_out, recipe=recipe | {"iterations": search.iterations, "seed": seed})


def _work_per_row(a: Architecture, hidden: int, tanh_units: int) -> float:
    n = a.states + hidden
    weights = (n + tanh_units) * (a.features + hidden + 1) + n * tanh_units
    return 20_000 + 50 * n * n * weights + a.states * weights**2


def _history_for(record: Record, pace: float) -> int:
    """Enough rows to see the outputs move through their noise, but a small part of a run."""
    run = np.median(np.diff(record.runs).ravel()[record.run_of])
    return int(max(2, min(np.clip(0.4 * pace / record.step, 50, 1000), run // 3)))


def _linear_baseline(
    search: Search, still: Field, hidden: int, train: np.ndarray, windows: np.ndarray
) -> np.ndarray:
    """The error of a linear state-space model of the same order, fitted and started in the same way."""
    a = Architecture(still.outputs, still.architecture.inputs)
    unlimited = np.outer([-np.inf, np.inf], np.ones(a.states))
    estimate = search.linear(Field.still(a, still.moving, unlimited, still.step), train)
    for _ in range(hidden):
        estimate = search.one_more_state(estimate, train)
    return search.error([estimate], train, windows)


@dataclass(frozen=True, eq=False)
class _Maker:
    """Makes the chosen kind of model from any stretches of the log."""

    data: Transitions
    search: Search
    choice: Choice
    units: Units
    limits: np.ndarray
    size: dict[str, int]
    members: int
    history: int

    def estimates(self, spans: np.ndarray, report: Report) -> list[Estimate]:
        """One for each member."""
        search, field = self.search, self.choice.field
        linear = search.linear(field, spans)
        if not self.choice.nonlinear and self.members == 1:
            return [linear]
        work = len(search.record) * _work_per_row(field.architecture, 0, search.units)
        committee = int(min(LARGEST_COMMITTEE, WORK / work, 0.8 * search.iterations))
        count = self.members if self.members > 1 else max(committee, 1)
        grown = []
        for pair in search.committee(linear, spans, count):
            grown.append(pair)
            report(len(grown) / count, f"fitting rollouts, {len(grown)} of {count}")
        estimates = [estimate for estimate, _ in grown]
        if self.members > 1:
            return estimates
        if count < 4:
            return [min(grown, key=lambda pair: pair[0].level - 0.5 * np.log(pair[1]))[0]]
        report(1, "pooling the fits")
        return [pool(search, estimates, spans, max(LENGTHS[0], np.median([length for _, length in grown])))]

    def model(self, spans: np.ndarray, report: Report) -> Surrogate:
        search, rows = self.search, rows_of(spans)
        estimates = self.estimates(spans, part_of(report, 0, 0.6))
        first, fields = estimates[0], [estimate.field for estimate in estimates]
        a = sized(first.field, self.size)
        ground = ground_for(first.field, first.states[rows], search.record.inputs[rows], search.rng)

        def extending(done: float, _: str) -> None:
            report(0.6 + 0.4 * done, "fitting the DeepONet")

        scaling, weights = fit_operator(
            fields, self.units, ground, a, search.iterations, search.rng, extending
        )
        center, spread = state_units(first.field, self.units)
        encoder = in_log_units(search.encoder(first, spans), self.units, center, spread)
        encoder |= {"rows": np.array(self.history)} if encoder else {}
        described = self.coverage(a, center + spread * first.states[rows])
        return Surrogate(a, scaling, stack(weights), hidden=first.field.hidden, encoder=encoder, **described)

    def coverage(self, a: Architecture, states: np.ndarray) -> dict[str, Any]:
        """Like ``coverage``, with the hidden entries of the fitted ``states`` (R, n) after the outputs."""
        p = len(self.data.state_names)
        described = coverage(self.data, replace(a, states=p)) | {"limits": self.limits}
        if a.states == p:
            return described
        taken = {*self.data.state_names, *self.data.action_names}
        names = [name for i in range(a.states + a.inputs) if (name := f"hidden{i + 1}") not in taken]
        hidden = np.vstack([states[:, p:], -states[:, p:]]) if a.mirror else states[:, p:]
        ranges = np.array([hidden.min(axis=0), hidden.max(axis=0)])
        domain = np.hstack([described["domain"][:, :p], ranges, described["domain"][:, p:]])
        starts = states[np.linspace(0, len(states) - 1, min(len(states), MOST_STARTS)).astype(int)]
        starts[:, a.plain] = np.clip(starts[:, a.plain], *domain[:, a.plain])
        return described | {
            "state_names": (*self.data.state_names, *names[: a.states - p]),
            "domain": domain,
            "limits": np.hstack([self.limits, np.outer([-np.inf, np.inf], np.ones(a.states - p))]),
            "starts": starts,
        }
