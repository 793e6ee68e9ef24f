"""The one public way to fit a model."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from don_gym.data.record import record_of
from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError, unknown, whole
from don_gym.fitting.rollouts import fit_rollouts
from don_gym.fitting.steps import Effort, fit_steps, sized_for
from don_gym.fitting.verdict import doubts_about
from don_gym.reports.summary import verdict_in_words

SHORTEST_RUN = 5


def fit(
    data: Transitions,
    *,
    angles: Sequence[int | str] = (),
    ignore: Sequence[int | str] = (),
    mirror: bool = False,
    history: int | Literal["auto"] | None = None,
    members: int = 1,
    form: Literal["increment", "paper"] = "increment",
    width: int | None = None,
    depth: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    progress: bool | Literal["bar"] = True,
) -> Surrogate:
    """Learn the flow map of the system that made ``data``.

    Logs, whose steps have ``run`` labels, are fitted on rollouts of many rows. Other data are fitted on
    single steps, by Adam and then Levenberg-Marquardt, until the error on held-out stretches stops falling.
    The result's ``held_out`` has that error, for a log beside two baselines, and a list of ``warnings``.

    Args:
        angles: the states, by index or name, that are angles in radians.
        ignore: states that the dynamics do not depend on, such as a cart's position.
        mirror: build in that negating the state and the input negates the motion.
        history: for logs that measure only part of the state, how many past rows reveal the rest, or
            "auto". The model gets as many hidden states as improve its held-out error.
        members: how many networks to fit and average. Their disagreement is the model's uncertainty.
        form: "increment" predicts the change of the state, and "paper" the state itself.
        width, depth: of the branch net's hidden layers, if the size is not to follow from the data.
        iterations: the most Levenberg-Marquardt iterations in each stage. On single steps, 0 leaves
            Adam alone.
        progress: whether to show a bar and then the verdict, on standard error; "bar" shows the bar alone.
    """
    if not isinstance(data, Transitions):
        raise InputError(
            f"fit takes Transitions, as collect and read_log make them, not {type(data).__name__}."
        )
    members, seed = whole("members", members), whole("seed", seed, 0)
    architecture = Architecture(
        states=len(data.state_names),
        inputs=len(data.input_names),
        sensors=1 if data.offsets is None else data.offsets.shape[1],
        angles=_indices(angles, data.state_names),
        ignore=_indices(ignore, data.state_names),
        mirror=bool(mirror),
        form=form,
    )
    size: dict[str, Any] = {
        name: whole(name, value) for name, value in (("width", width), ("depth", depth)) if value is not None
    }
    if history is not None and history != "auto":
        history = whole('history, unless it is "auto",', history)
    if _is_log(data, history):
        if form == "paper":
            raise InputError(
                "The paper's form is fitted to single steps, not to logs. Use the increment form."
            )
        if history is not None and members > 1:
            raise InputError(
                "history and members cannot be combined: separate fits give hidden states different meanings."
            )
        iterations = None if iterations is None else whole("For a log, iterations", iterations)
        settings: dict[str, Any] = {"history": history, "size": size, "iterations": iterations}
        model = fit_rollouts(
            data, architecture, members=members, seed=seed, progress=bool(progress), **settings
        )
    else:
        effort = Effort() if iterations is None else Effort(iterations=whole("iterations", iterations, 0))
        architecture = replace(sized_for(data, architecture), **size)
        model = fit_steps(data, architecture, effort, members=members, seed=seed, progress=bool(progress))
    warnings = [*model.held_out.get("warnings", ()), *doubts_about(data)]
    model = replace(model, held_out=model.held_out | {"warnings": warnings})
    if progress and progress != "bar":
        print(verdict_in_words(model), file=sys.stderr)
    return model


def _is_log(data: Transitions, history: int | str | None) -> bool:
    """Whether to fit rollouts: on labelled runs, or for ``history`` on any steps that follow each other."""
    if history is None and (data.run is None or data.offsets is not None):
        return False
    if data.offsets is not None:
        raise InputError("history needs inputs that are held over each step, but these have sensor offsets.")
    record = record_of(data)
    chained = np.median(np.diff(record.runs).ravel()[record.run_of]) >= SHORTEST_RUN
    if history is not None and not chained:
        raise InputError(
            f"history needs runs of at least {SHORTEST_RUN} rows, in which each step starts where the one "
            "before ended. Most of these steps stand alone."
        )
    return bool(chained)


def _indices(picked: Sequence[int | str], names: tuple[str, ...]) -> tuple[int, ...]:
    picked = [picked] if isinstance(picked, int | str) else list(picked)
    for name in picked:
        if isinstance(name, str) and name not in names:
            raise unknown("state", name, names)
    return tuple(names.index(entry) if isinstance(entry, str) else entry for entry in picked)
