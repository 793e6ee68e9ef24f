"""Excel workbooks."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from don_gym.errors import InputError, unknown
from don_gym.logs.body import Body
from don_gym.logs.columns import Cells, Request, fold, require
from don_gym.logs.header import COMMENT, HEAD_ROWS, Header, describe, find_header


def read_workbook(path: Path, request: Request) -> Cells:
    """The columns asked for, from the one sheet that has them. Formulas give their saved values."""
    openpyxl = require("openpyxl", "don_gym[excel]", str(path))
    with path.open("rb") as file, warnings.catch_warnings():
        # They are about styles and extensions, none of which is read.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
            sheet, header = _choose_sheet(path, book.worksheets, request)
            name = f"{path}, sheet {sheet.title!r}"
            return _read_sheet(name, sheet, header, request)


def _text(row: Sequence[Any]) -> list[str]:
    return ["" if cell is None else " ".join(str(cell).split()) for cell in row]


def _header(sheet: Any, request: Request) -> Header | None:
    # Some programs save a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    rows = [_text(row) or [""] for row in sheet.iter_rows(max_row=HEAD_ROWS, values_only=True)]
    width = max(map(len, rows), default=0)
    marks = [COMMENT.match(row[0]) for row in rows]
    for row, mark in zip(rows, marks, strict=True):
        row[0] = row[0][mark.end() :].strip() if mark else row[0]
        row += [""] * (width - len(row))
    return find_header(rows, [bool(mark) for mark in marks], request.names)


def _choose_sheet(path: Path, sheets: list[Any], request: Request) -> tuple[Any, Header]:
    if request.sheet is not None:
        named = [sheet for sheet in sheets if fold(sheet.title) == fold(str(request.sheet))]
        named = [sheet for sheet in named if sheet.title == request.sheet] or named
        numbered = [sheet for i, sheet in enumerate(sheets, 1) if str(i) == str(request.sheet)]
        if not named + numbered:
            raise InputError(f"{path}: {unknown('sheet', request.sheet, (sheet.title for sheet in sheets))}")
        sheets = (named + numbered)[:1]
    found = [(sheet, header) for sheet in sheets if (header := _header(sheet, request))]
    if not found:
        raise InputError(f"{path} is empty." if request.sheet is None else f"{path}: that sheet is empty.")
    whole = [sheet.title for sheet, header in found if header.score[0] and header.found == len(request.names)]
    if len(whole) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(map(repr, whole))} all have these columns. Give --sheet."
        )
    return max(found, key=lambda pair: pair[1].score)


def _read_sheet(name: str, sheet: Any, header: Header, request: Request) -> Cells:
    chosen, units, notes = describe(name, "row", header, request)
    body = Body(name, "row", header, request)
    columns: dict[str, list[Any]] = {key: [] for key in chosen}
    footers, sample = {}, []
    for number, row in enumerate(
        sheet.iter_rows(min_row=header.start + 1, values_only=True), header.start + 1
    ):
        if not any(isinstance(cell, int | float) for cell in row) or isinstance(row[0], str):
            cells = _text(row)
            if body.skips(cells, number) or COMMENT.match(cells[0]):
                continue
            if body.is_footer(cells):
                footers[number] = cells
        if len(body.line) < 50:
            sample += [cell for cell in row if isinstance(cell, str)]
        body.line.append(number)
        for key, index in chosen.items():
            columns[key].append(row[index] if index < len(row) else None)
    while body.line and body.line[-1] in footers:
        body.drop_footer(footers[body.line[-1]])
    return Cells(
        name,
        {key: np.array(cells[: len(body.line)], object) for key, cells in columns.items()},
        np.array(body.line),
        place="row",
        time_label=header.labels[chosen[request.time]] if request.time else "",
        units=units,
        sample=sample,
        restarts=body.breaks(),
        notes=(*notes, *body.notes()),
    )
