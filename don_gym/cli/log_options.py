"""The options that say how to read a log, which fit and predict share."""

from typing import Annotated

import typer

Time = Annotated[str | None, typer.Option(metavar="COL", help="The time column, or DATE,TIME for two.")]
Dt = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="The step between rows, in place of --time.")
]
TimeUnit = Annotated[
    str | None, typer.Option(help="Of a time column of numbers: ns, us, ms, s, min, h or d.")
]
Timezone = Annotated[str | None, typer.Option(help="Of date-times that name none, such as Europe/Berlin.")]
DateFormat = Annotated[str | None, typer.Option(help="dmy, mdy, ymd, or a strptime format.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark: a point or a comma.")]
Encoding = Annotated[str | None, typer.Option(help="Of a text file without a byte-order mark.")]
Sheet = Annotated[str | None, typer.Option(help="A workbook's sheet: its name, or its number from 1.")]
MaxGap = Annotated[float | None, typer.Option(metavar="SECONDS", help="The longest step that is no gap.")]
