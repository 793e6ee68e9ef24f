"""don-gym train"""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from don_gym.cli.options import Json, Overwrite, Seed, show
from don_gym.cli.timing import AgentDt, DiscountRate, Dt, Horizon, ObserveDt, SwitchCost, timing
from don_gym.errors import InputError
from don_gym.files import claim, write_atomic


def command(
    env_id: Annotated[str, typer.Argument(help="Such as DeepONetPendulum-v0, or DeepONet-v0 with --target.")],
    out: Annotated[Path, typer.Option(help="Folder for the policy.")],
    model: Annotated[str | None, typer.Option(help="A model file, in place of the shipped one.")] = None,
    algo: Annotated[str, typer.Option(help="sac, td3, ppo, svg, mpc or pid.")] = "sac",
    target: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH,...",
            help="For DeepONet-v0: the range of an output's set points, or NAME=VALUE to hold it at one.",
        ),
    ] = None,
    limit: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH,...", help="Soft limits on an output. Either side may be empty."),
    ] = None,
    move_cost: Annotated[
        float | None, typer.Option(help="The cost of moving an input across its range. More is gentler.")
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
    """Train a policy on an env, and save it with its normalisation, its timing and its model.

    With --target it also writes report.html: step and load responses beside PID, on right and wrong models.
    """
    claim(out, overwrite=overwrite, folder=True)

    from don_gym import agents

    arguments = _problem(env_id, model, target, limit, move_cost) | timing(
        dt,
        agent_dt=agent_dt,
        observe_dt=observe_dt,
        switch_cost=switch_cost,
        horizon=horizon,
        discount_rate=discount_rate,
        uncertainty_penalty=uncertainty_penalty,
    )
    policy = agents.train(env_id, algo, seed, arguments, steps, tensorboard, progress=algo != "pid")
    policy.save(out, overwrite=overwrite)
    history, lines = policy.history, [f"Saved the {algo} policy for {env_id} in {out}."]
    if "return" in history:
        lines.append(f"Its mean return on that env's validation episodes is {history['return']:.5g}.")
    result = {"env_id": env_id, "algo": algo, "out": out, **history}
    if target:
        data, text = _report(policy, arguments, out / "report.html", seed)
        result, lines = result | data, [*lines, text]
    show(result, "\n".join(lines), as_json)


def _report(policy: Any, arguments: dict[str, Any], page: Path, seed: int) -> tuple[dict[str, Any], str]:
    """Write the page of responses, and return its figures as data and in words."""
    from don_gym import agents
    from don_gym.agents.evaluation.responses import responses
    from don_gym.agents.model_based.pid import gains_in_words
    from don_gym.reports import responses as report

    try:
        fixed = arguments | {"dt": policy.clock.typical, "agent_dt": False}
        pid = (
            policy
            if policy.algo == "pid"
            else agents.train("DeepONet-v0", "pid", seed, fixed, progress=False)
        )
        gains, baseline = gains_in_words(pid.history), {"pid": pid.history}
    except InputError as error:
        pid, gains, baseline = policy, str(error), {}
    found = responses([policy] if pid is policy else [policy, pid], seed)
    write_atomic(page, report.as_page(found, gains))
    text = "\n".join([gains, report.in_words(found), f"Wrote {page}"])
    return report.as_data(found) | baseline | {"page": page}, text


def _problem(
    env_id: str,
    model: str | None,
    targets: list[str] | None,
    limits: list[str] | None,
    move_cost: float | None,
) -> dict[str, Any]:
    """The env's ``model`` and ``task`` arguments."""
    if env_id.removeprefix("don_gym:") != "DeepONet-v0":
        for flag, value in (("--target", targets), ("--limit", limits), ("--move-cost", move_cost)):
            if value not in (None, []):
                raise InputError(f"{flag} is for DeepONet-v0. {env_id} has a task of its own.")
        return {} if model is None else {"model": model}
    if model is None:
        raise InputError("DeepONet-v0 needs --model FILE, and --target NAME=VALUE or NAME=LOW:HIGH.")
    goals, bounds = _ranges("--target", targets), _ranges("--limit", limits)

    from don_gym import Task, load

    surrogate = load(model)
    if not goals:
        if bounds or move_cost is not None or not surrogate.twin:
            raise InputError(
                "This needs --target NAME=VALUE or NAME=LOW:HIGH, to say what the policy is for."
            )
        return {"model": surrogate}
    if not bounds and move_cost is None and all(isinstance(goal, float) for goal in goals.values()):
        return {"model": surrogate, "task": Task.hold(surrogate, goals)}
    cost = {} if move_cost is None else {"move_cost": move_cost}
    return {"model": surrogate, "task": Task.track(surrogate, goals, limits=bounds, **cost)}


def _ranges(flag: str, entries: list[str] | None) -> dict[str, Any]:
    """By name, a target's number or (low, high) pair, or a limit's pair with None for an open side."""
    found: dict[str, Any] = {}
    # A comma ends an entry only after its value, so a name may hold one.
    for entry in (part for text in entries or () for part in re.findall(r"[^=]*=[^,]*,?|[^=]+", text)):
        name, _, value = (part.strip() for part in entry.removesuffix(",").rpartition("="))
        try:
            sides = [float(side) if side.strip() or flag == "--target" else None for side in value.split(":")]
        except ValueError:
            sides = []
        if not name or len(sides) not in ((1, 2) if flag == "--target" else (2,)):
            forms = "NAME=VALUE or NAME=LOW:HIGH, such as T1=45 or T1=30:60"
            forms = forms if flag == "--target" else "NAME=LOW:HIGH, such as T1=20:70 or T1=:70"
            raise InputError(f"{flag} takes {forms}, not {entry!r}.")
        if name in found:
            raise InputError(f"{flag} names {name!r} twice.")
        found[name] = tuple(sides) if len(sides) == 2 else sides[0]
    return found
