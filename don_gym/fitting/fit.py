"""The one public way to fit a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from don_gym.data.transitions import Transitions
from don_gym.deeponet.architecture import Architecture
from don_gym.deeponet.surrogate import Surrogate
from don_gym.errors import InputError, unknown, whole
from don_gym.fitting.steps import Effort, fit_steps, sized_for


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
    progress: bool = True,
) -> Surrogate:
    """Learn the flow map of the system that made ``data``.

    Adam and then Levenberg-Marquardt train a network sized to the data, until the error on held-out
    stretches stops falling. Logs are fitted on rollouts of many rows, and other data on single steps.

    Args:
        angles: the states, by index or name, that are angles in radians.
        ignore: states that the dynamics do not depend on, such as a cart's position.
        mirror: build in that negating the state and the input negates the motion.
        history: for logs that measure only part of the state, how many past rows reveal the rest.
        members: how many networks to fit and average. Their disagreement is the model's uncertainty.
        form: "increment" predicts the change of the state, and "paper" the state itself.
        width, depth: of the branch net's hidden layers, if the size is not to follow from the data.
        iterations: the most Levenberg-Marquardt iterations; 0 leaves Adam alone.
        progress: whether to show a bar on standard error.
    """
    if not isinstance(data, Transitions):
        raise InputError(
            f"fit takes Transitions, as collect and read_log make them, not {type(data).__name__}."
        )
    members, seed = whole("members", members), whole("seed", seed, 0)
    architecture = Architecture(
        states=len(data.state_names),
        inputs=len(data.action_names),
        sensors=1 if data.offsets is None else data.offsets.shape[1],
        angles=_indices(angles, data.state_names),
        ignore=_indices(ignore, data.state_names),
        mirror=bool(mirror),
        form=form,
    )
    size = {
        name: whole(name, value) for name, value in (("width", width), ("depth", depth)) if value is not None
    }
    effort = Effort() if iterations is None else Effort(iterations=whole("iterations", iterations, 0))
    architecture = replace(sized_for(data, architecture), **size)
    return fit_steps(data, architecture, effort, members=members, seed=seed, progress=progress)


def _indices(picked: Sequence[int | str], names: tuple[str, ...]) -> tuple[int, ...]:
    picked = [picked] if isinstance(picked, int | str) else list(picked)
    for name in picked:
        if isinstance(name, str) and name not in names:
            raise unknown("state", name, names)
    return tuple(names.index(entry) if isinstance(entry, str) else entry for entry in picked)
