"""don-gym fit"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from don_gym.cli.log_options import DateFormat, Decimal, Dt, Encoding, MaxGap, Sheet, Time, TimeUnit, Timezone
from don_gym.cli.options import Json, Overwrite, Seed, show
from don_gym.errors import InputError, unknown
from don_gym.files import claim

if TYPE_CHECKING:
    from don_gym.data.transitions import Transitions


def command(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SYSTEM_OR_LOGS...",
            help="Logs, a Minari data set, saved Transitions, an env's id, or a shipped system.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The model file to write.")],
    true_steps: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Take this many random steps of an env, to fit its twin."),
    ] = None,
    time: Time = None,
    dt: Dt = None,
    state: Annotated[list[str] | None, typer.Option(metavar="A,B", help="The measured columns.")] = None,
    action: Annotated[list[str] | None, typer.Option(metavar="U", help="The input columns, if any.")] = None,
    disturbance: Annotated[
        list[str] | None, typer.Option(metavar="D", help="Inputs that are measured but cannot be set.")
    ] = None,
    angle: Annotated[
        list[str] | None, typer.Option(metavar="A", help="States that are angles in radians.")
    ] = None,
    history: Annotated[
        str | None, typer.Option(metavar="auto|N", help="Recover unmeasured states from the last N rows.")
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="A", help="States that the dynamics do not depend on.")
    ] = None,
    mirror: Annotated[
        bool, typer.Option("--mirror", help="Negating state and input negates the motion.")
    ] = False,
    members: Annotated[int, typer.Option(min=1, help="How many networks to average.")] = 1,
    form: Annotated[str | None, typer.Option(help="increment (the default), or paper.")] = None,
    width: Annotated[int | None, typer.Option(min=1, help="Of the branch net's hidden layers.")] = None,
    depth: Annotated[int | None, typer.Option(min=1, help="How many hidden layers it has.")] = None,
    iterations: Annotated[int | None, typer.Option(min=0, help="The most iterations in each stage.")] = None,
    time_unit: TimeUnit = None,
    timezone: Timezone = None,
    date_format: DateFormat = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    max_gap: MaxGap = None,
    seed: Seed = 0,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model to measured logs or to an env and judge it, or repeat a shipped model's recipe."""
    from don_gym.deeponet.storage import SHIPPED
    from don_gym.logs.columns import split_names
    from don_gym.reports.summary import data_in_words, describe, describe_in_words

    if out.exists() and any(Path(source).exists() and out.samefile(source) for source in sources):
        raise InputError(f"--out {out} is one of the logs. Choose another path.")
    claim(out, overwrite=overwrite)
    if history not in (None, "auto") and not (str(history).isdecimal() and int(str(history))):
        raise InputError(f"--history takes auto or a number of rows, not {history!r}.")
    clock = _given(time=time, dt=dt, time_unit=time_unit, timezone=timezone, date_format=date_format)
    reading = clock | _given(state=state or None, action=action or None, decimal=decimal)
    reading |= _given(disturbance=disturbance or None, encoding=encoding, sheet=sheet, max_gap=max_gap)
    shape = _given(angles=angle or None, ignore=ignore or None, mirror=mirror or None, form=form)
    shape |= _given(
        width=width, depth=depth, history=history if history in (None, "auto") else int(str(history))
    )
    effort: dict[str, Any] = {"members": members, "iterations": iterations, "seed": seed}

    notes: tuple[str, ...] = ()
    shipped = len(sources) == 1 and sources[0] in SHIPPED and not (reading and Path(sources[0]).exists())
    if shipped and true_steps is None:
        _refuse(reading | shape, f"{sources[0]} is a shipped system with a recipe of its own")
        from don_gym.pretrained.recipes import fit_recipe

        model = fit_recipe(sources[0], **effort)
    else:
        if not (reading or true_steps) and sources[0].isidentifier() and not Path(sources[0]).exists():
            raise unknown("system or file", sources[0], SHIPPED)
        data = _read(sources, reading) if true_steps is None else _collect(sources, true_steps, seed, reading)
        shape |= {
            key: split_names(shape[key], data.state_names) for key in ("angles", "ignore") if key in shape
        }
        notes = data.notes
        if not as_json:
            # Before the fit, so that a wrong unit of time shows at once.
            read = f"Read {data_in_words(len(data), float(np.median(data.dt)), data.dt.sum())}"
            print(*(f"Note: {note}" for note in notes), read, sep="\n", flush=True)
        from don_gym.identification import fit

        model = fit(data, progress="bar", **shape, **effort)
        model = replace(model, recipe=model.recipe | clock)
    model.save(out, overwrite=overwrite)
    show({"out": out, **describe(model), "notes": notes}, f"Wrote {out}\n{describe_in_words(model)}", as_json)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _refuse(options: dict[str, Any], reason: str) -> None:
    if options:
        flags = ", ".join("--" + name.replace("_", "-").replace("angles", "angle") for name in options)
        raise InputError(f"{reason}, so it takes no {flags}.")


def _collect(sources: list[str], steps: int, seed: int, reading: dict[str, Any]) -> "Transitions":
    from don_gym.data.collect import collect
    from don_gym.logs.columns import split_names

    if len(sources) > 1 or Path(sources[0]).is_file():
        raise InputError("--true-steps goes with one env's id, such as Pendulum-v1, and not with logs.")
    dt, disturbance = reading.pop("dt", None), split_names(reading.pop("disturbance", ()), ())
    _refuse(reading, f"{sources[0]} is an env")
    return collect(sources[0], steps, seed=seed, dt=dt, disturbance=disturbance)


def _read(sources: list[str], reading: dict[str, Any]) -> "Transitions":
    import gymnasium as gym

    from don_gym.archive import kind_of
    from don_gym.data.transitions import Transitions
    from don_gym.logs.reader import read_log

    if sources[0] in gym.registry and not Path(sources[0]).exists():
        raise InputError(f"{sources[0]} is an env. Say how many of its steps to take with --true-steps N.")
    saved = [source for source in sources if source.endswith(".safetensors") or kind_of(source)]
    if not saved:
        return read_log(sources, **reading)
    if len(sources) > 1:
        raise InputError(
            f"{saved[0]} holds saved Transitions, which are fitted on their own, one file at a time."
        )
    _refuse(reading, f"{saved[0]} holds saved Transitions, with their own names and times")
    return Transitions.load(saved[0])
