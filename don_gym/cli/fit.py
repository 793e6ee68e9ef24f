"""don-gym fit"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from don_gym.cli.log_options import DateFormat, Decimal, Dt, Encoding, MaxGap, Sheet, Time, TimeUnit
from don_gym.cli.options import Json, Overwrite, Seed, names, show
from don_gym.errors import InputError, unknown
from don_gym.files import claim

if TYPE_CHECKING:
    from don_gym.data.transitions import Transitions


def command(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SYSTEM_OR_LOGS...",
            help="Logs, a Minari data set, saved Transitions, or a shipped system.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The model file to write.")],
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
    date_format: DateFormat = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    max_gap: MaxGap = None,
    seed: Seed = 0,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a model to measured logs and judge it, or repeat a shipped model's recipe."""
    from don_gym.deeponet.storage import SHIPPED
    from don_gym.reports.summary import describe, describe_in_words

    if out.exists() and any(Path(source).exists() and out.samefile(source) for source in sources):
        raise InputError(f"--out {out} is one of the logs. Choose another path.")
    claim(out, overwrite=overwrite)
    if history not in (None, "auto") and not (str(history).isdecimal() and int(str(history))):
        raise InputError(f"--history takes auto or a number of rows, not {history!r}.")
    clock = _given(time=time, dt=dt, time_unit=time_unit, date_format=date_format)
    reading = clock | _given(state=_listed(state), action=_listed(action), decimal=decimal)
    reading |= _given(disturbance=_listed(disturbance), encoding=encoding, sheet=sheet, max_gap=max_gap)
    shape = _given(angles=_listed(angle), ignore=_listed(ignore), mirror=mirror or None, form=form)
    shape |= _given(
        width=width, depth=depth, history=history if history in (None, "auto") else int(str(history))
    )
    effort: dict[str, Any] = {"members": members, "iterations": iterations, "seed": seed}

    notes: tuple[str, ...] = ()
    if len(sources) == 1 and sources[0] in SHIPPED and not (reading and Path(sources[0]).exists()):
        _refuse(reading | shape, f"{sources[0]} is a shipped system with a recipe of its own")
        from don_gym.pretrained.recipes import fit_recipe

        model = fit_recipe(sources[0], **effort)
    else:
        if not reading and sources[0].isidentifier() and not Path(sources[0]).exists():
            raise unknown("system or file", sources[0], SHIPPED)
        data = _read(sources, reading)
        notes = data.notes
        for note in () if as_json else notes:
            print(f"Note: {note}", flush=True)
        from don_gym.identification import fit

        model = fit(data, progress="bar", **shape, **effort)
        model = replace(model, recipe=model.recipe | clock)
    model.save(out, overwrite=overwrite)
    show({"out": out, **describe(model), "notes": notes}, f"Wrote {out}\n{describe_in_words(model)}", as_json)


def _listed(options: list[str] | None) -> list[str] | None:
    return names(",".join(options or ())) or None


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _refuse(options: dict[str, Any], reason: str) -> None:
    if options:
        flags = ", ".join("--" + name.replace("_", "-").replace("angles", "angle") for name in options)
        raise InputError(f"{reason}, so it takes no {flags}.")


def _read(sources: list[str], reading: dict[str, Any]) -> "Transitions":
    from don_gym.archive import kind_of
    from don_gym.data.transitions import Transitions
    from don_gym.logs.reader import read_log

    saved = [source for source in sources if source.endswith(".safetensors") or kind_of(source)]
    if not saved:
        return read_log(sources, **reading)
    if len(sources) > 1:
        raise InputError(
            f"{saved[0]} holds saved Transitions, which are fitted on their own, one file at a time."
        )
    _refuse(reading, f"{saved[0]} holds saved Transitions, with their own names and times")
    return Transitions.load(saved[0])
