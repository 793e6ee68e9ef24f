"""Makes a ``Surrogate`` of trained fields: one that takes any step and the real inputs, with its filter."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from don_gym.data.record import Record, evenly
from don_gym.deeponet.surrogate import Surrogate
from don_gym.fitting.assembly import architecture_of, scaling_of, state_units, weights_of
from don_gym.fitting.preparation import Prepared
from don_gym.fitting.selection.candidate import Candidate
from don_gym.fitting.selection.delay_lines import best_line, with_delay_lines
from don_gym.fitting.selection.hidden_states import standardised
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.validation import states_at, windows_in
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.filtering import Noise, retuned, tracked
from don_gym.fitting.training.step_size import alike, coarser, with_any_step

RUNS = 25
"""About how many free runs show what a delay line misses."""


class Finished(NamedTuple):
    """The members of a model, in a field's units.

    Attributes:
        likeliest, estimator: the noise that its bands assume, and that its filter of hidden states does.
        missed: (p,), the RMSE that its delay lines add.
        states: (T, n), some of those in a log.
    """

    fields: list[Field]
    likeliest: Noise
    estimator: Noise
    missed: np.ndarray
    states: np.ndarray | None = None


def finished(prepared: Prepared, search: Search, best: Candidate, estimates: list[Estimate]) -> Finished:
    """From the ``estimates`` of the ``best`` kind of model on all the rows."""
    fields, noise, record = alike([each.field for each in estimates]), estimates[0].estimator, search.record
    none = np.zeros(prepared.shape.states)
    if noise is None:
        noise = Noise(np.mean(best.errors[:, 0] ** 2, axis=0) / record.dt[record.dt > 0].mean(), none)
        return Finished(fields, noise, noise, none)
    if fields[0].stages == 1:
        x, rows = tracked(fields[0], record, evenly(record.runs, 2000), noise)
        fields = [with_any_step(each, record.step, x, record.inputs[rows]) for each in fields]
    field, runs = fields[0], search.in_log(record.runs)
    most = int(np.clip(2e8 / (len(field.scale) * field.flat.size * field.stages), 300, 6000))
    whole, spans = prepared.whole.delayed(search.delays), evenly(prepared.in_whole(runs), most)
    likeliest = retuned(field, whole, spans, noise._replace(horizon=0.0), 25)
    # A model keeps the filter that it was scored with, at the log's own rate of rows.
    noise = noise._replace(sensor=noise.sensor * prepared.stride) if search.history > 1 else likeliest
    model = Finished(fields, likeliest, noise, none)
    if search.delays.any():
        model, record = _with_lines(model, prepared, search, best, estimates[0]), search.logged.pick(runs)
    return _with_states(model, record, prepared.whole.step, best.error)


def _with_lines(
    model: Finished, prepared: Prepared, search: Search, best: Candidate, estimate: Estimate
) -> Finished:
    squares = best.errors[:, 0].min(axis=0) ** 2
    own = np.sqrt(np.maximum(squares - 2 * model.likeliest.sensor, 0.15 * squares))
    # From all over the log, since it is the quickest inputs that call for states.
    windows = windows_in(search.record, search.record.runs, search.history)
    windows = windows[:: 1 + len(windows) // RUNS]
    x = states_at(model.fields[0], estimate.estimator, search.record, windows[:, 0], search.history)
    record = prepared.whole.pick(prepared.in_whole(search.in_log(windows)))
    kind, missed = best_line(model.fields[0], search.delays, record, x, own)
    fields = [with_delay_lines(field, search.delays, kind)[0] for field in model.fields]
    extra = (0, len(fields[0].scale) - len(model.fields[0].scale))
    # What a line misses soon passes, and a filter must not take it for news of the hidden states.
    likeliest, estimator = (
        noise._replace(process=np.pad(noise.process, extra), sensor=noise.sensor + missed**2)
        for noise in (model.likeliest, model.estimator)
    )
    return Finished(fields, likeliest, estimator, missed)


def _with_states(model: Finished, record: Record, step: float, error: float) -> Finished:
    """With its states in a log, and the longest steps that follow it there to its relative ``error``."""
    fields, p = model.fields, len(model.missed)
    states, rows = tracked(fields[0], record, evenly(record.runs, 6000), model.estimator)
    for i in (p + np.flatnonzero(~fields[0].moving[p:])).tolist():
        # Training leaves a constant in any unit, but filters and controllers take it to be about 1.
        pairs = [standardised(each, i, states[:, i]) for each in fields]
        fields, states[:, i] = [each for each, _ in pairs], pairs[0][1]
    some = np.linspace(0, len(states) - 1, 200).astype(int)
    coarse = coarser(fields[0], states[some], record.inputs[rows[some]], step, error)
    fields = [replace(field, stages=coarse.stages, longest=coarse.longest) for field in fields]
    return model._replace(fields=fields, states=states)


def surrogate_of(model: Finished, prepared: Prepared, search: Search, history: int) -> Surrogate:
    """In physical units. Its filter reads ``history`` rows."""
    field, units, p = model.fields[0], prepared.units, prepared.shape.states
    a = architecture_of(field, prepared.shape.periods, search.width, search.depth)
    (center, spread), members = (
        state_units(units, p, a.states),
        [weights_of(each, a) for each in model.fields],
    )
    encoder = {}
    if model.states is not None and history > 1:
        covariance = np.cov(model.states.T) + 1e-4 * np.eye(a.states)
        # The filter is linear, so it must take an angle from the first row, however many turns away that is.
        for i in (*a.angles, *a.ignore):
            covariance[i], covariance[:, i], covariance[i, i] = 0, 0, 100.0
        wanders = (np.arange(a.states) < p) | field.moving  # as in training, a hidden constant does not
        encoder = {
            "mean": center + spread * model.states.mean(axis=0),
            "covariance": np.outer(spread, spread) * covariance,
            "noise": np.sqrt(spread[:p] ** 2 * model.estimator.sensor + prepared.stale),
            "drift": wanders * spread**2 * model.estimator.process / units.pace,
            "rows": np.array(history),
        }
    return Surrogate(
        a,
        scaling_of(field, units, prepared.logged.filled.std(axis=0)),
        {name: np.stack([member[name] for member in members]) for name in members[0]},
        encoder=encoder,
        noise={
            "process": np.diag(field.moving * spread**2 * model.likeliest.process / units.pace),
            "sensor": np.sqrt((field.moving * spread)[:p] ** 2 * model.likeliest.sensor + prepared.stale),
        },
        **prepared.coverage(a, None if model.states is None else center + spread * model.states),
    )
