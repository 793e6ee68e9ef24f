"""A whole fit: choose a model on held-out data, train it on every row, and make it a ``Surrogate``."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from don_gym.data.record import evenly
from don_gym.deeponet.surrogate import Surrogate
from don_gym.fitting.assembly import architecture_of, fields_of, scaling_of, state_units, weights_of
from don_gym.fitting.ensembles import final_estimates
from don_gym.fitting.preparation import Prepared
from don_gym.fitting.selection.dead_time import timed
from don_gym.fitting.selection.delay_lines import delay_order, with_delay_lines
from don_gym.fitting.selection.hidden_states import standardised
from don_gym.fitting.selection.nonlinear import Choice, choose
from don_gym.fitting.selection.search import Candidate, Search
from don_gym.fitting.selection.upsets import upsets
from don_gym.fitting.selection.validation import FOLDS, Fold, log_folds, step_folds
from don_gym.fitting.training.estimate import RATE, Estimate, improve, improve_wide, is_wide, sample
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.problem import Noise, retuned, tracked
from don_gym.fitting.training.step_size import alike, coarser, with_any_step
from don_gym.fitting.verdict import judge
from don_gym.progress import Report

MOST_HIDDEN, MOST_SEARCHES = 8, 3


@dataclass(frozen=True)
class Settings:
    """As in ``fit``."""

    history: int | Literal["auto"] | None
    members: int
    width: int | None
    depth: int | None
    iterations: int | None
    seed: int


def fit_prepared(
    prepared: Prepared, settings: Settings, start: Surrogate | None, report: Report
) -> Surrogate:
    """See ``fit``."""
    history, done = _history(prepared, settings.history), 0

    def tried(status: str) -> None:
        nonlocal done
        done += 1
        report(done / (done + 12), status)

    new_search = partial(_search, prepared, settings, -(-history // prepared.stride), tried)
    upset = np.zeros(len(prepared.record), bool)
    # The matrices are small, so more threads only wait for each other.
    with threadpool_limits(1, "blas"), np.errstate(over="ignore", invalid="ignore"):
        if start is not None and (fields := _continuable(start, prepared, settings)):
            search, best, estimates = _continued(new_search(~upset), fields, start.recipe["samples"])
            pool, linear, searched = best, None, start.recipe["searched"]
        else:
            # A large upset hides smaller ones.
            for left in reversed(range(MOST_SEARCHES)):
                search, (best, pool, linear), estimates = _searched(new_search(~upset), settings.members)
                if not left or not len(more := upsets(search, estimates[0])):
                    break
                upset[more] = True
            searched = len(search.record.runs)
        history = max(history, int(3 * search.delays.max(initial=0) / prepared.whole.step))
        model, missed = _surrogate(prepared, search, best, estimates, history)
        held_out = judge(model, prepared, search, pool, linear, history, missed, upset)
    whole, data = prepared.logged, prepared.data
    recipe: dict[str, Any] = {
        "loss": "single steps" if search.single else "rollouts",
        "kind": best.field.kind,
    }
    if search.single:
        recipe |= {"samples": len(search.record.runs), "searched": searched}
        recipe |= {"reach": best.field.reach, "sparse": estimates[0].field.sparse}
    else:
        recipe |= {
            "rows": len(whole),
            "rows_fitted": len(whole),
            "runs": len(whole.runs),
            "history": history if model.hidden else None,
        }
    recipe |= {
        "dt": whole.step,
        "usual_step": float(data.dt.max()) if search.single else whole.step,
        "span": float(data.dt.sum()),
        "evenly_spaced": bool(np.ptp(data.dt) < 1e-6 * whole.step),
    }
    return replace(
        model, held_out=held_out, recipe=recipe | {"iterations": settings.iterations, "seed": settings.seed}
    )


def _searched(search: Search, members: int) -> tuple[Search, Choice, list[Estimate]]:
    most = min(MOST_HIDDEN, (search.history - 1) * int(search.moving.sum()), max(1, len(search.record) // 25))
    search, ladder = timed(search, most)
    choice = choose(search, ladder, most, members)
    search.report("training on all the rows")
    return search, choice, final_estimates(search, choice.best, members)


def _history(prepared: Prepared, history: int | str | None) -> int:
    """For "auto", enough rows to see the outputs move through their noise, but a small part of a run."""
    if not isinstance(history, str):
        return history or 1
    whole = prepared.whole
    return int(
        max(
            2,
            min(
                np.clip(0.4 / whole.step, 50, 1000), np.median(np.diff(whole.runs).ravel()[whole.run_of]) // 3
            ),
        )
    )


def _search(prepared: Prepared, settings: Settings, history: int, report: Any, counted: np.ndarray) -> Search:
    record, rng, s = prepared.record, np.random.default_rng(settings.seed), settings
    record = record if counted.all() else record.pick(record.where(counted))
    # Few data need several folds to tell a gain from luck, and can afford them.
    size = min(len(record), 6000) * (record.outputs.shape[1] + 1) ** 1.5
    count = int(
        np.clip(
            2000 // size
            if prepared.single
            else max(25_000 // size, 1 + (size < 60_000 and len(record) < 10_000)),
            1,
            FOLDS,
        )
    )
    count = min(count, 1 + (s.iterations or 99) // 10, 1 if prepared.single and s.width else FOLDS)
    folds = step_folds(record.runs, count, rng) if prepared.single else log_folds(record, count, history)
    given = s.width, s.depth, s.iterations
    return Search(
        prepared.record,
        counted,
        np.zeros(record.inputs.shape[1]),
        folds,
        prepared.still,
        prepared.single,
        history,
        -prepared.units.center / prepared.units.spread,
        *given,
        rng,
        report,
        [],
        [],
    )


def _continuable(start: Surrogate, prepared: Prepared, settings: Settings) -> list[Field]:
    """The members of ``start``, if they can go on. Small ones are chosen anew on twice the data."""
    a, still, steps = start.architecture, prepared.still, len(prepared.record.runs)
    shape = prepared.shape
    asked = settings.members, settings.width or a.width, settings.depth or a.depth
    if not prepared.single or "searched" not in start.recipe or asked != (start.members, a.width, a.depth):
        return []
    if (a.periods, a.angles, a.form, a.sensors) != (shape.periods, shape.angles, shape.form, shape.sensors):
        return []
    if not set(a.ignore) >= set(shape.ignore):
        return []
    stops = still.limits
    fields = fields_of(start, still.shape, prepared.units, stops)
    if fields and not is_wide(fields[0]):
        if steps >= 2 * start.recipe["searched"]:
            return []
        if a.mirror < shape.mirror or a.mirror > prepared.units.symmetric:
            return []
        shape = replace(still.shape, ignore=a.ignore, mirror=a.mirror)
        fields = fields_of(start, shape, prepared.units, stops)
    elif a.mirror != still.shape.mirror:
        return []
    moving = still.moving[:, None]
    return [replace(field, scale=still.scale, wired=field.wired & moving) for field in fields]


def _continued(search: Search, fields: list[Field], known: int) -> tuple[Search, Candidate, list[Estimate]]:
    """Train on, with an effort that follows the new steps. Only they can be held out."""
    steps, rng = search.record.runs, search.rng
    fresh = len(steps) - known if known < len(steps) else len(steps)
    held = np.zeros(len(steps), bool)
    held[len(steps) - 1 - rng.choice(fresh, max(1, min(fresh // 10, 500)), replace=False)] = True
    search, estimates = replace(search, folds=[Fold(steps[~held], steps[held])]), []
    for field in fields:
        if is_wide(field) or search.iterations == 0:
            count, newest = int(np.clip(fresh, 600, 1500)), fresh - held.sum()
            estimates.append(
                improve_wide(Estimate(field), search.record, steps[~held], count, RATE / 2, rng, newest)
            )
        else:
            spans = sample(field, search.record, rng.permutation(steps[~held]), True)
            estimates.append(
                improve(Estimate(field), search.record, spans, search.budget(18), 0.03, settle=True)
            )
    best = search.judged(estimates[:1])
    if not is_wide(fields[0]) and search.iterations != 0:
        estimates = [improve(estimate, search.record, steps, search.budget(4)) for estimate in estimates]
    return search, best, estimates


def _surrogate(
    prepared: Prepared, search: Search, best: Candidate, estimates: list[Estimate], history: int
) -> tuple[Surrogate, np.ndarray]:
    """With the RMSE (p,) that its delay lines add."""
    units, p, record, noise = prepared.units, prepared.shape.states, search.record, estimates[0].estimator
    fields, states, encoder = alike([estimate.field for estimate in estimates]), None, {}
    delays, missed = search.delays, np.zeros(p)
    if noise is None:
        likeliest = Noise(
            np.mean(best.errors[:, 0] ** 2, axis=0) / record.dt[record.dt > 0].mean(), np.zeros(p)
        )
    else:
        if fields[0].stages == 1:
            x, rows = tracked(fields[0], record, evenly(record.runs, 2000), noise)
            fields = [with_any_step(each, record.step, x, record.inputs[rows]) for each in fields]
        whole, field = prepared.whole.delayed(delays), fields[0]
        most = int(np.clip(2e8 / (len(field.scale) * field.flat.size * field.stages), 300, 6000))
        likeliest = retuned(
            field,
            whole,
            evenly(prepared.in_whole(search.in_log(record.runs)), most),
            noise._replace(horizon=0.0),
            25,
        )
        # Hidden states keep the filter that they were scored with, at the log's own rate of rows.
        own = noise.horizon and len(field.scale) > p
        noise = noise._replace(sensor=noise.sensor * prepared.stride) if own else likeliest
        if delays.any():
            squares = best.errors[:, 0].min(axis=0) ** 2
            error = np.sqrt(np.maximum(squares - 2 * likeliest.sensor, 0.15 * squares))
            order, missed = delay_order(search, replace(estimates[0], field=field), error)
            fields = [with_delay_lines(field, delays, order)[0] for field in fields]
            record = search.logged.pick(search.in_log(record.runs))
            extra = (0, len(fields[0].scale) - len(field.scale))
            # What a line misses soon passes, and a filter must not take it for news of the hidden states.
            noise, likeliest = (
                n._replace(process=np.pad(n.process, extra), sensor=n.sensor + missed**2)
                for n in (noise, likeliest)
            )
        states, rows = tracked(fields[0], record, evenly(record.runs, 6000), noise)
        for i in (p + np.flatnonzero(~fields[0].moving[p:])).tolist():
            # Training leaves a constant in any unit, but filters and controllers take it to be about 1.
            pairs = [standardised(each, i, states[:, i]) for each in fields]
            fields, states[:, i] = [each for each, _ in pairs], pairs[0][1]
        some = np.linspace(0, len(states) - 1, 200).astype(int)
        coarse = coarser(fields[0], states[some], record.inputs[rows[some]], prepared.whole.step, best.error)
        fields = [replace(field, stages=coarse.stages, longest=coarse.longest) for field in fields]
    a = architecture_of(fields[0], prepared.shape.periods, search.width, search.depth)
    center, spread = state_units(units, p, a.states)
    if noise is not None and states is not None and a.states > p:
        covariance = np.cov(states.T) + 1e-4 * np.eye(a.states)
        # The filter is linear, so it must take an angle from the first row, however many turns away that is.
        for i in (*a.angles, *a.ignore):
            covariance[i], covariance[:, i], covariance[i, i] = 0, 0, 100.0
        wanders = (np.arange(a.states) < p) | fields[0].moving  # as in training, a hidden constant does not
        encoder = {
            "mean": center + spread * states.mean(axis=0),
            "covariance": np.outer(spread, spread) * covariance,
            "noise": np.sqrt(spread[:p] ** 2 * noise.sensor + prepared.stale),
            "drift": wanders * spread**2 * noise.process / units.pace,
            "rows": np.array(history),
        }
    members, moving = [weights_of(field, a) for field in fields], fields[0].moving
    model = Surrogate(
        a,
        scaling_of(fields[0], units, prepared.logged.filled.std(axis=0)),
        {name: np.stack([member[name] for member in members]) for name in members[0]},
        encoder=encoder,
        noise={
            "process": np.diag(moving * spread**2 * likeliest.process / units.pace),
            "sensor": np.sqrt((moving * spread)[:p] ** 2 * likeliest.sensor + prepared.stale),
        },
        **prepared.coverage(a, None if states is None else center + spread * states),
    )
    return model, missed
