"""don-gym predict"""

from pathlib import Path
from typing import Annotated, Any

import typer

from don_gym.cli.log_options import DateFormat, Decimal, Dt, Encoding, MaxGap, Sheet, Time, TimeUnit, Timezone
from don_gym.cli.options import Json, Overwrite, show
from don_gym.errors import InputError
from don_gym.files import claim, write_atomic


def command(
    model: Annotated[str, typer.Argument(help="A model file, or a shipped model's name.")],
    log: Annotated[
        list[str],
        typer.Argument(help="The log whose inputs drive the model. Several files are joined on time."),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write the prediction for each row.")
    ] = None,
    window: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Score rollouts of this length, from all over the log."),
    ] = None,
    warmup: Annotated[
        int | None,
        typer.Option(
            metavar="ROWS", min=1, help="Read this many rows' outputs, then run free. The default mode."
        ),
    ] = None,
    state: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="This log's names for the outputs.")
    ] = None,
    action: Annotated[
        list[str] | None, typer.Option(metavar="U", help="This log's names for the inputs.")
    ] = None,
    disturbance: Annotated[
        list[str] | None, typer.Option(metavar="D", help="This log's names for the disturbances.")
    ] = None,
    bands: Annotated[bool, typer.Option("--bands", help="Add the edges of the 90 % band to --out.")] = False,
    page: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Plot predicted against measured.")
    ] = None,
    time: Time = None,
    dt: Dt = None,
    time_unit: TimeUnit = None,
    timezone: Timezone = None,
    date_format: DateFormat = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    max_gap: MaxGap = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Run a model on a log's inputs, and print its RMSE. Columns and times default to those of the fit."""
    from dataclasses import replace

    from don_gym.deeponet.prediction import output_names, predict_free, predict_windows
    from don_gym.deeponet.storage import load
    from don_gym.logs.reader import read_table
    from don_gym.reports import prediction as report

    if window is not None and warmup is not None:
        raise InputError("Give --window or --warmup, not both.")
    written = [path for path in (out, page) if path is not None]
    for path in written:
        if [Path(str(other)).resolve() for other in (model, *log, *written)].count(path.resolve()) > 1:
            raise InputError(f"{path} is named twice. The model, the log, --out and --page must differ.")
        claim(path, overwrite=overwrite)
    surrogate = load(model)
    if bands and not surrogate.noise:
        raise InputError(
            "--bands needs the noise that a fit measures, and this model has none. Fit it again."
        )
    clock = {"time": time, "time_unit": time_unit, "timezone": timezone, "date_format": date_format}
    reading: dict[str, Any] = clock | {"dt": dt}
    reading |= {"state": state or (), "action": action or (), "disturbance": disturbance or ()}
    recipe, notes = surrogate.recipe, []
    if Path(log[0]).is_file():  # a Minari data set brings its own names and times
        reading["state"] = reading["state"] or output_names(surrogate)
        reading["action"] = reading["action"] or surrogate.action_names
        reading["disturbance"] = reading["disturbance"] or surrogate.disturbance_names
        if "time" in recipe and dt is None and time in (None, recipe["time"]):
            reading |= {key: reading[key] or recipe.get(key) for key in clock}
        elif time is None and dt is None and recipe.get("evenly_spaced"):
            reading["dt"] = recipe["dt"]
            notes.append(
                f"Took the rows to be {recipe['dt']:g} s apart, as in the fit. --time or --dt says otherwise."
            )
    table = read_table(
        log if len(log) > 1 else log[0], decimal=decimal, encoding=encoding, sheet=sheet, **reading
    )
    table = replace(table, notes=(*table.notes, *notes))
    if window is None:
        prediction = predict_free(surrogate, table, warmup, max_gap)
    else:
        prediction = predict_windows(surrogate, table, window, max_gap)
    if out is not None:
        write_atomic(out, report.as_csv(prediction, bands))
    if page is not None:
        write_atomic(page, report.as_page(prediction, surrogate))
    lines = [report.in_words(prediction), *(f"Wrote {path}" for path in written)]
    show({**report.as_data(prediction), "out": out, "page": page}, "\n".join(lines), as_json)
