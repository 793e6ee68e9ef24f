"""Whether a model deserves trust: its held-out error beside two baselines, what was found, and warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from don_gym.data.record import rows_of
from don_gym.deeponet.surrogate import Surrogate
from don_gym.fitting.flaws import listed
from don_gym.fitting.gaps import gaps, same_row_effect
from don_gym.fitting.own_rows import OwnRows
from don_gym.fitting.preparation import Prepared
from don_gym.fitting.selection.candidate import DISTURBED, Candidate, simplest
from don_gym.fitting.selection.dead_time import timed
from don_gym.fitting.selection.feedback import FOUGHT, undone
from don_gym.fitting.selection.linear import linear_model, one_more_state
from don_gym.fitting.selection.networks import UNEXPLAINED
from don_gym.fitting.selection.regression import dead_times
from don_gym.fitting.selection.search import WORK, Search
from don_gym.fitting.selection.structure import rate_pairs
from don_gym.fitting.selection.validation import are_repeats, held_state, run_errors
from don_gym.fitting.training.estimate import Estimate
from don_gym.fitting.training.field import empty_field

CLEARLY = 0.97
"""A model beats a baseline when its error is below this share of the baseline's."""
LUCK = 1.5
"""On one rollout, chance can move the logarithm of a ratio of errors by about this much."""
FEW_ROWS = 30


def judge(
    model: Surrogate,
    prepared: Prepared,
    search: Search,
    best: Candidate,
    linear: Candidate | None,
    history: int,
    missed: np.ndarray,
    upset: np.ndarray,
    diverges: list[str],
) -> dict[str, Any]:
    """A model's ``held_out`` field. ``best`` holds its versions that did not see the held-out data.

    Those get their inputs late, so the RMSE (p,) by which its delay lines have ``missed`` is added.
    ``upset`` marks the rows that were left out as upsets, and ``diverges`` holds any warning that it does.
    """
    p = prepared.shape.states
    found = [*prepared.found, *_upsets(prepared, upset), *_structure(model, prepared, best, search.delays)]
    spread, warnings = prepared.units.spread[:p], list(diverges)
    if search.single:
        held_out: dict[str, Any] = {"steps": sum(len(fold.windows) for fold in search.folds)}
        held_out["step_rmse"] = (spread * np.sqrt(np.mean(best.errors[:, 0] ** 2, axis=0))).tolist()
        if search.narrow and best.error > UNEXPLAINED and best.field.kind != "linear":
            warnings.append(
                f"The {len(search.record.runs)} steps cover little, and those held out lie among the rest. "
                "On other episodes the error may be several times as large. Collect more steps."
            )
        return held_out | {
            "found": found,
            "warnings": warnings + _unexplained(model, search, best) + gaps(prepared),
        }
    assert linear is not None
    if prepared.shape.angles:  # the baseline gets no sines and cosines
        plain, still = replace(search.still.shape, angles=(), periods=()), search.still
        still = replace(empty_field(plain, prepared.units.moving, still.limits, 1.0, 1), scale=still.scale)
        states, linear = len(linear.field.scale), linear_model(replace(search, still=still))
        while len(linear.field.scale) < states:
            linear = one_more_state(search, linear)
    own, whole = OwnRows(prepared, search, history), prepared.whole
    held = [Estimate(held_state(search.still))] * len(search.folds)
    hold = spread * own.errors(replace(best, estimates=held, voters=()), own.windows)

    def rmse(candidate: Candidate) -> np.ndarray:
        return spread * np.hypot(own.errors(candidate, own.windows), missed)

    error, every = rmse(best), np.vstack(own.windows)
    rows, length = len(np.unique(rows_of(every + np.array([1, 0])))), np.mean(np.diff(every) - 1)

    def beaten_by(baseline: np.ndarray) -> str:
        lost = search.moving & (hold > 0) & ~(error < CLEARLY * baseline)
        return ", ".join(name for name, bad in zip(model.state_names, lost, strict=False) if bad)

    missing, by_rows = "", search.surprise is not None
    if by_rows:
        found.append(
            "A controller seems to have fought disturbances, so the model was chosen by its errors from row "
            "to row. That suits the actions' effect, but its free runs on such a log drift."
        )
        missing = "Check the model on a log whose actions move in random steps." * bool(beaten_by(hold))
    elif best.error > DISTURBED and undone(prepared) > FOUGHT:
        missing = (
            "A controller seems to have fought disturbances, and the model may have its actions' effect "
            f"wrong. {'Log' if search.history > 1 else 'Fit with --history auto, or log'} them in "
            "random steps."
        )
    elif np.any(error > 0.15 * hold):
        missing = same_row_effect(prepared) or (
            _missing_memory(prepared, search, best) if search.history == 1 else ""
        )
    if names := beaten_by(hold):
        cause = "" if missing else " " + _cause(model, error, search.moving)
        advice = "Under feedback, even a right one may not." if by_rows else "Do not rely on it."
        warnings.append(f"The model predicts {names} no better than holding the last value. {advice}{cause}")
    # Windows overlap, so it is the rows that say how many independent trials there were.
    elif not by_rows and (names := beaten_by(hold * np.exp(-LUCK * np.sqrt(length / rows)))):
        warnings.append(
            f"The model beats holding the last value of {names} by so little, on {rows} held-out rows, that "
            "it may be chance. Log for longer."
        )
    warnings += [missing] if missing else []
    if are_repeats(search.record, search.folds):
        warnings.append(
            "The held-out runs repeat others, so their error says little about other inputs. "
            "Log some runs that differ."
        )
    if rows < FEW_ROWS:
        warnings.append(f"Only {rows} rows could be held out, so these errors are rough. Log for longer.")
    return {
        "horizon": float(
            np.median(whole.clock[every[:, 1] - 1] - whole.clock[every[:, 0]]) * prepared.units.pace
        ),
        "windows": len(every),
        "rows": rows,
        "rmse": error.tolist(),
        "hold_rmse": hold.tolist(),
        "linear_rmse": rmse(linear).tolist(),
        "found": found,
        "warnings": warnings + gaps(prepared),
    }


def _unexplained(model: Surrogate, search: Search, best: Candidate) -> list[str]:
    """A warning about the states whose single steps the model predicts no better than no change."""
    record = search.record
    still = [
        run_errors(record.filled[f.windows[:, 0]].repeat(2, axis=0), record, f.windows) for f in search.folds
    ]
    error, hold = (np.sqrt(np.mean(np.array(each)[:, 0] ** 2, axis=0)) for each in (best.errors, still))
    names = ", ".join(np.array(model.state_names)[search.moving & (hold > 0) & ~(error < CLEARLY * hold)])
    return [
        f"The model predicts {names} no better than holding the last value. Either there are too few steps, "
        "or the change is mostly noise or depends on something that the data do not hold."
    ] * bool(names)


def _upsets(prepared: Prepared, upset: np.ndarray) -> list[str]:
    if not upset.any():
        return []
    stretches = [f"{start + 1} to {stop}" for start, stop in prepared.in_whole(prepared.record.where(upset))]
    return [
        f"Something that the log does not hold upset the system, so rows {listed(stretches)} were left out."
    ]


def _structure(model: Surrogate, prepared: Prepared, best: Candidate, delays: np.ndarray) -> list[str]:
    field, names, given, found = best.field, model.state_names, prepared.shape, []
    if field.kind != "network":
        waves = ", with the angles' sines and cosines," * bool(given.periodic)
        kind = f"polynomial of degree {2 + len(field.deeper)}" if field.width else "linear model"
        found.append(f"A {kind}{waves} predicts as well as any network that was tried.")
    elif best.estimates[0].taught:
        found.append(
            "The motion fits Lagrange's equations for jointed rigid bodies, which also taught the network "
            "motions of up to twice the log's size."
        )
    found += [
        f"{names[rate]} is the rate of change of {names[i]}, up to its unit." for i, rate in rate_pairs(field)
    ]
    if ignored := [names[i] for i in field.shape.ignore if i not in given.ignore]:
        found.append(f"The motion does not depend on {', '.join(ignored)}.")
    if not prepared.single and (idle := prepared.still.heard & ~field.heard).any():
        left_out = ", ".join(np.array(prepared.data.input_names)[idle])
        found.append(f"The model predicts better without {left_out}, of which the log shows no effect.")
    if (switches := field.switched[-1 - given.inputs : -1] & field.heard).any():
        found.append(
            f"{', '.join(np.array(prepared.data.input_names)[switches])} took only two values, so the model "
            "takes others to act in proportion. They may not, as behind a rate limit."
        )
    if (floored := model.limits[0, : given.states] > prepared.limits[0]).any():
        found.append(
            f"{', '.join(np.array(prepared.data.state_names)[floored])} was never negative, and the model "
            "would run away below zero, so it stops there."
        )
    if field.shape.mirror and not given.mirror:
        found.append("The motion is mirror-symmetric: negating the state and the input negates it.")
    if reflection := best.estimates[0].reflection:
        turned = np.array([*prepared.data.state_names, *prepared.data.input_names])[reflection.signs < 0]
        found.append(f"The motion is mirror-symmetric in {', '.join(turned)}, so the data counted twice.")
    if (hidden := best.hidden) and best.estimates[0].lags:
        found.append(f"Lags of the readings, as {hidden} hidden states, improve the predictions.")
    elif hidden:
        found.append(
            f"{hidden} hidden state{'s' * (hidden > 1)} improve{'s' * (hidden == 1)} the predictions."
        )
    elif model.encoder and not model.hidden:
        found.append("No hidden state is needed, but the history takes noise out of a run's start.")
    if hidden and not field.moving[-1]:
        found.append(f"{names[len(field.scale) - 1]} is a constant that differs from run to run.")
    if delays.any():
        carry = "states carry" if model.hidden - hidden > 1 else "state carries"
        found.append(f"{_delays(prepared, delays)}, which {model.hidden - hidden} more hidden {carry}.")
    if field.stages == field.terms == 1 and prepared.single and given.form == "increment":
        found.append(
            f"Every step took {model.max_step:.4g} s, so the model draws a straight line through "
            "shorter ones."
        )
    return found


def _delays(prepared: Prepared, delays: np.ndarray) -> str:
    seconds = [float(f"{delay:.3g}") for delay in delays * prepared.units.pace]
    late = zip(prepared.data.input_names, seconds, strict=True)
    return " and ".join(f"{name} acts after a dead time of {delay:g} s" for name, delay in late if delay)


def _missing_memory(prepared: Prepared, search: Search, best: Candidate) -> str:
    """A warning if hidden states or dead time, which were not allowed, would clearly help."""
    if search.still.free.sum() > 150 or search.readings < 60:
        return ""
    allowed = replace(
        search,
        history=int(np.clip(0.4 / search.record.step, 20, 200)),
        folds=search.folds[:1],
        iterations=search.budget(12),
        work=[0.39 * WORK],  # leaves a large system one hidden state to try
        tried=[],
    )
    own, noise = allowed.judged(best.estimates[:1]), best.estimates[0].noise
    # Hidden states also stand in for a filter of noise, and that is no reason to ask for them.
    if noise and np.all(own.errors[0, 0] ** 2 < 4 * noise.sensor) and not noise.horizon:
        return ""
    late, ladder = timed(replace(allowed, work=[*allowed.work]), 2, hasty=True)
    if simplest(ladder).score < own.score - 0.1 and dead_times(search.record, search.moving)[0].any():
        late, ladder = timed(allowed, 2)
    if (rival := simplest(ladder)).score > own.score - 0.3:
        return ""
    cause = _delays(prepared, late.delays) if late.delays.any() else "part of the state is not measured"
    return (
        f"It seems that {cause}: a model with hidden states errs "
        f"{1 - np.exp(rival.score - own.score):.0%} less. Fit with --history auto."
    )


def _cause(model: Surrogate, error: np.ndarray, moving: np.ndarray) -> str:
    if np.all((2 * model.noise["sensor"] > error)[moving]):
        return "The readings are mostly noise. Move the inputs further, or use a better sensor."
    return (
        "Something that the log does not hold seems to drive the system. Add it as an input or a "
        "disturbance, and check the time column."
    )
