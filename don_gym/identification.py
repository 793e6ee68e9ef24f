"""The one public way to fit a model."""

import sys
from collections.abc import Sequence
from typing import Literal

from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError, unknown, whole
from don_gym.fitting.preparation import MOST_INPUTS, MOST_STATES, prepare
from don_gym.fitting.procedure import Settings, fit_prepared
from don_gym.progress import progress_bar
from don_gym.reports.summary import verdict_in_words
from don_gym.twins import learn_task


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
    start: Surrogate | None = None,
    seed: int = 0,
    progress: bool | Literal["bar"] = True,
) -> Surrogate:
    """Learn the flow map of the system that made ``data``.

    It starts from the best linear model, and adds structure and network for as long as the error on
    held-out data falls. Logs, whose steps have ``run`` labels or show sensor noise, are fitted on rollouts of
    many rows, and other data on single steps. The result's ``held_out`` has that error, for a log beside two
    baselines, and the sentences ``found`` and ``warnings``. Data with rewards also give a twin of their env.

    Args:
        angles: the states, by index or name, that are angles in radians. One that wraps is found
            without this, in any unit.
        ignore: states that the dynamics do not depend on, such as a cart's position.
        mirror: build in that negating the state and the input negates the motion.
        history: for logs that measure only part of the state, how many past rows reveal the rest, or
            "auto". The model gets the hidden states and dead times that improve its held-out error.
        members: how many networks to fit and average. Their disagreement is the model's uncertainty.
        form: "increment" predicts the change of the state, and "paper" the state itself.
        width, depth: of the branch net's hidden layers, if the size is not to follow from the data.
        iterations: the most Levenberg-Marquardt iterations in each stage. 0 leaves Adam alone.
        start: a model of the first steps of ``data``, to train on from, which is far quicker. It is chosen
            anew if it is small or from few steps and the steps have doubled, if other sizes are asked for,
            or for a log.
        progress: whether to show a bar and then the verdict, on standard error; "bar" shows the bar alone.
    """
    if not isinstance(data, Transitions):
        raise InputError(
            f"fit takes Transitions, as collect and read_log make them, not {type(data).__name__}."
        )
    states, inputs = len(data.state_names), len(data.input_names)
    if states > MOST_STATES or inputs > MOST_INPUTS:
        raise InputError(
            f"fit takes up to {MOST_STATES} states and {MOST_INPUTS} inputs, but the data have {states} and "
            f"{inputs}. Keep the columns that matter to the motion."
        )
    architecture = Architecture(
        states=states,
        inputs=inputs,
        sensors=1 if data.offsets is None else data.offsets.shape[1],
        angles=_indices(angles, data.state_names),
        ignore=_indices(ignore, data.state_names),
        mirror=bool(mirror),
        form=form,
    )
    settings = Settings(
        history=history if history in (None, "auto") else whole('history, unless it is "auto",', history),
        members=whole("members", members),
        width=None if width is None else whole("width", width),
        depth=None if depth is None else whole("depth", depth),
        iterations=None if iterations is None else whole("iterations", iterations, 0),
        seed=whole("seed", seed, 0),
    )
    if start is not None:
        _check_start(start, data)
    with progress_bar("Fitting", 1, bool(progress)) as report:
        model = fit_prepared(prepare(data, architecture, history is not None), settings, start, report)
    if data.reward is not None:
        model = learn_task(data, model, start=start)
    if progress and progress != "bar":
        print(verdict_in_words(model), file=sys.stderr)
    return model


def _check_start(start: Surrogate, data: Transitions) -> None:
    if not isinstance(start, Surrogate):
        raise InputError(f"start must be a model, as fit and load give, not {type(start).__name__}.")
    own = start.state_names[: len(start.state_names) - start.hidden], start.input_names
    if own != (data.state_names, data.input_names):
        raise InputError(
            f"start has the states {own[0]} and the inputs {own[1]}, but the data have "
            f"{data.state_names} and "
            f"{data.input_names}."
        )


def _indices(picked: Sequence[int | str], names: tuple[str, ...]) -> tuple[int, ...]:
    picked = [picked] if isinstance(picked, int | str) else list(picked)
    for name in picked:
        if isinstance(name, str) and name not in names:
            raise unknown("state", name, names)
    return tuple(names.index(entry) if isinstance(entry, str) else entry for entry in picked)
