"""don-gym train"""

from pathlib import Path
from typing import Annotated, Any

import typer

from don_gym.cli.options import Json, Overwrite, Seed, names, show
from don_gym.cli.timing import AgentDt, DiscountRate, Dt, Horizon, ObserveDt, SwitchCost, timing
from don_gym.errors import InputError
from don_gym.files import claim


def command(
    env_id: Annotated[str, typer.Argument(help="Such as DeepONetPendulum-v0, or DeepONet-v0 with --target.")],
    out: Annotated[Path, typer.Option(help="Folder for the policy.")],
    model: Annotated[str | None, typer.Option(help="A model file, in place of the shipped one.")] = None,
    algo: Annotated[str, typer.Option(help="sac, td3, ppo, svg or mpc.")] = "sac",
    target: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE,...", help="For DeepONet-v0: the outputs to hold, and where."),
    ] = None,
    steps: Annotated[int | None, typer.Option(min=1, help="Env steps, if not the default.")] = None,
    dt: Dt = None,
    agent_dt: AgentDt = False,
    observe_dt: ObserveDt = False,
    switch_cost: SwitchCost = None,
    horizon: Horizon = None,
    discount_rate: DiscountRate = None,
    uncertainty_penalty: Annotated[
        float | None, typer.Option(help="For an ensemble: the cost of a unit of its disagreement.")
    ] = None,
    tensorboard: Annotated[Path | None, typer.Option(help="Folder for TensorBoard logs.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Train a policy on an env, and save it with its normalisation, its timing and its model."""
    claim(out, overwrite=overwrite, folder=True)

    from don_gym import agents

    arguments = _problem(env_id, model, target) | timing(
        dt,
        agent_dt=agent_dt,
        observe_dt=observe_dt,
        switch_cost=switch_cost,
        horizon=horizon,
        discount_rate=discount_rate,
        uncertainty_penalty=uncertainty_penalty,
    )
    policy = agents.train(env_id, algo, seed, arguments, steps, tensorboard)
    policy.save(out, overwrite=overwrite)
    history, lines = policy.history, [f"Saved the {algo} policy for {env_id} in {out}."]
    if "return" in history:
        lines.append(f"Its mean return on that env's validation episodes is {history['return']:.5g}.")
    show({"env_id": env_id, "algo": algo, "out": out, **history}, "\n".join(lines), as_json)


def _problem(env_id: str, model: str | None, targets: list[str] | None) -> dict[str, Any]:
    """The env's ``model`` and ``task`` arguments."""
    if env_id.removeprefix("don_gym:") != "DeepONet-v0":
        if targets:
            raise InputError(f"--target is for DeepONet-v0. {env_id} has a task of its own.")
        return {} if model is None else {"model": model}
    if model is None or not targets:
        raise InputError("DeepONet-v0 needs --model FILE and --target NAME=VALUE.")
    goals: dict[str, float] = {}
    for entry in names(",".join(targets)):
        name, _, value = (part.strip() for part in entry.rpartition("="))
        try:
            goal = float(value if name else "")
        except ValueError:
            raise InputError(f"--target takes NAME=VALUE, such as T1=45, not {entry!r}.") from None
        if name in goals:
            raise InputError(f"--target names {name!r} twice.")
        goals[name] = goal

    from don_gym import Task, load

    surrogate = load(model)
    return {"model": surrogate, "task": Task.hold(surrogate, goals)}
