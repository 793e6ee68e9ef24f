"""A whole fit: choose a model on held-out data, train it on every row, and make it a ``Surrogate``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from don_gym.data.effects import effects_of
from don_gym.deeponet.surrogate import Surrogate
from don_gym.fitting.continuation import continuable, continued
from don_gym.fitting.divergence import checked
from don_gym.fitting.ensembles import final_estimates
from don_gym.fitting.handover import finished, surrogate_of
from don_gym.fitting.inspection import two_levelled
from don_gym.fitting.own_rows import OwnRows
from don_gym.fitting.preparation import Prepared
from don_gym.fitting.selection.candidate import ROUGH
from don_gym.fitting.selection.dead_time import timed
from don_gym.fitting.selection.feedback import FOUGHT, HARMLESS, TRACE, undone, usual_surprise
from don_gym.fitting.selection.lag_bank import or_lag_bank
from don_gym.fitting.selection.nonlinear import Choice, choose
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.upsets import runs_away, upsets
from don_gym.fitting.selection.validation import FOLDS, log_folds, score_of, step_folds
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.field import Field
from don_gym.fitting.verdict import judge
from don_gym.progress import Report

MOST_HIDDEN, MOST_SEARCHES = 8, 3
LOSS = 0.4
"""The share of a model's error from which the averaging of rows may be its cause."""


@dataclass(frozen=True)
class Settings:
    """As in ``fit``."""

    history: int | Literal["auto"] | None
    members: int
    width: int | None
    depth: int | None
    iterations: int | None
    seed: int


class Found(NamedTuple):
    """A ``search`` with its dead times, its ``choice``, and the ``members`` that all its rows trained."""

    search: Search
    choice: Choice
    members: list[Estimate]


def fit_prepared(
    prepared: Prepared, settings: Settings, start: Surrogate | None, report: Report
) -> Surrogate:
    """See ``fit``."""
    history, done = _history(prepared, settings.history), 0

    def tried(status: str) -> None:
        nonlocal done
        done += 1
        report(done / (done + 12), status)

    new_search = partial(_search, settings, history, tried)
    search = new_search(prepared, ~(upset := np.zeros(len(prepared.record), bool)))
    # The matrices are small, so more threads only wait for each other.
    with threadpool_limits(1, "blas"), np.errstate(over="ignore", invalid="ignore"):
        if start is not None and (fields := continuable(start, prepared, search, settings.members)):
            search, best, estimates = continued(search, fields, start.recipe["samples"])
            pool, linear, searched = best, None, start.recipe["searched"]
        else:
            prepared, found = _resolved(prepared, search, new_search, history, settings.members)
            found, upset = _undisturbed(found, partial(new_search, prepared), settings.members)
            share, misled = undone(prepared), found.choice.pool.error > HARMLESS
            if share < TRACE:
                found = _with_lag_bank(found, settings.members)
            elif share > FOUGHT and misled and history > 1 and not found.choice.best.field.reach:
                # An averaged row's action would answer to the disturbance of that same row.
                prepared, upset = prepared.thinned(1), np.zeros(len(prepared.whole), bool)
                by_rows = replace(new_search(prepared, ~upset), surprise=usual_surprise(prepared.record))
                found = _searched(by_rows, settings.members)
            search, (best, pool, linear), estimates = found
            searched = len(search.record.runs)
        history = max(history, int(3 * search.delays.max(initial=0) / prepared.whole.step))
        history = history if OwnRows(prepared, search, history).needs_history(pool) else 1
        ready = finished(prepared, search, best, estimates)
        model, diverges = checked(surrogate_of(ready, prepared, search, history), prepared, history)
        held_out = judge(model, prepared, search, pool, linear, history, ready.missed, upset, diverges)
    if start is None:
        effects, warnings = effects_of(prepared.data, search.delays * prepared.units.pace)
        held_out.update(effects=effects, warnings=held_out["warnings"] + warnings)
    recipe = _recipe(prepared, settings, estimates[0].field, searched, history if model.encoder else None)
    return replace(model, held_out=held_out, recipe=recipe)


def _recipe(
    prepared: Prepared, settings: Settings, field: Field, searched: int, history: int | None
) -> dict[str, Any]:
    """How a model was made. ``searched`` counts the single steps on which its structure was chosen."""
    log, dt = prepared.logged, prepared.data.dt
    recipe: dict[str, Any] = {"loss": "single steps" if prepared.single else "rollouts", "kind": field.kind}
    if prepared.single:
        recipe |= {"samples": len(prepared.record.runs), "searched": searched}
        recipe |= {"reach": field.reach, "sparse": field.sparse}
    else:
        recipe |= {"rows": len(log), "rows_fitted": len(log), "runs": len(log.runs), "history": history}
    return recipe | {
        "dt": log.step,
        "usual_step": float(dt.max()) if prepared.single else log.step,
        "span": float(dt.sum()),
        "evenly_spaced": bool(np.ptp(dt) < 1e-6 * log.step),
        "iterations": settings.iterations,
        "seed": settings.seed,
    }


def _resolved(
    prepared: Prepared,
    first: Search,
    new_search: Callable[[Prepared, np.ndarray], Search],
    history: int,
    members: int,
) -> tuple[Prepared, Found]:
    """What the ``first`` search finds, or one on finer rows if averaging has cost its model much."""
    found = _searched(first, members)
    own, pool = OwnRows(prepared, found.search, history), found.choice.pool
    if prepared.stride == 1 or own.lost(pool) < LOSS * pool.error:
        return prepared, found
    finer = prepared.thinned(prepared.stride // 3)
    again = _searched(new_search(finer, np.ones(len(finer.record), bool)), members)
    windows = own.windows[: len(again.search.folds)]
    coarse = own.errors(pool, windows)
    fine = OwnRows(finer, again.search, history).errors(again.choice.pool, windows)
    gains = score_of(fine[None], first.moving) < score_of(coarse[None], first.moving)
    return (finer, again) if gains else (prepared, found)


def _undisturbed(
    found: Found, new_search: Callable[[np.ndarray], Search], members: int
) -> tuple[Found, np.ndarray]:
    """What a search finds without the rows of upsets, and a mask of those. A large one hides smaller ones."""
    upset = np.zeros(len(found.search.counted), bool)
    for _ in range(MOST_SEARCHES - 1):
        if not len(rows := upsets(found.search, found.members[0])):
            break
        more = upset | np.isin(np.arange(len(upset)), rows)
        again = _searched(new_search(~more), members)
        # A model that stays rough without those rows may only have failed in them.
        if again.choice.pool.error > min(ROUGH, found.choice.pool.error):
            break
        # The rows were the system's own if a model needs them to stay in bounds.
        if runs_away(again.search, again.members[0]) and not runs_away(found.search, found.members[0]):
            break
        found, upset = again, more
    return found, upset


def _with_lag_bank(found: Found, members: int) -> Found:
    """It comes last, since a wide network would hide upsets and what averaged rows have lost."""
    search, choice, _ = found
    if (best := or_lag_bank(search, choice.pool, choice.linear)) is choice.pool:
        return found
    choice = Choice(best, best, choice.linear)
    return Found(search, choice, final_estimates(search, choice, members))


def _searched(search: Search, members: int) -> Found:
    most = min(MOST_HIDDEN, (search.history - 1) * int(search.moving.sum()), max(1, len(search.record) // 25))
    search, ladder = timed(search, most)
    choice = choose(search, ladder, most, members)
    search.report("training on all the rows")
    return Found(search, choice, final_estimates(search, choice, members))


def _history(prepared: Prepared, history: int | str | None) -> int:
    """For "auto", enough rows to see the outputs move through their noise, but a small part of a run."""
    if not isinstance(history, str):
        return history or 1
    whole = prepared.whole
    usual = np.median(np.diff(whole.runs).ravel()[whole.run_of])
    return int(max(2, min(np.clip(0.4 / whole.step, 50, 1000), usual // 3)))


def _search(
    settings: Settings, history: int, report: Callable[[str], None], prepared: Prepared, counted: np.ndarray
) -> Search:
    """On the ``counted`` rows of the ``prepared`` record. The ``history`` is in the log's own rows."""
    history = -(-history // prepared.stride)
    record, rng, s = prepared.record.only(counted), np.random.default_rng(settings.seed), settings
    # Few data need several folds to tell a gain from luck, and can afford them.
    size = min(len(record), 6000) * (record.outputs.shape[1] + 1) ** 1.5
    count = (
        2000 // size if prepared.single else max(25_000 // size, 1 + (size < 60_000 and len(record) < 10_000))
    )
    count = int(np.clip(count, 1, FOLDS))
    count = min(count, 1 + (s.iterations or 99) // 10, 1 if prepared.single and s.width else FOLDS)
    folds = step_folds(record.runs, count, rng) if prepared.single else log_folds(record, count, history)
    given = s.width, s.depth, s.iterations
    # An ensemble's members should be free to disagree between an input's levels.
    free = prepared.single or s.members > 1 or s.width or s.depth
    return Search(
        prepared.record,
        counted,
        np.zeros(record.inputs.shape[1]),
        folds,
        prepared.still if free else replace(prepared.still, switches=two_levelled(prepared.whole.inputs)),
        prepared.single,
        history,
        -prepared.units.center / prepared.units.spread,
        *given,
        rng,
        report,
        [],
        [],
    )
