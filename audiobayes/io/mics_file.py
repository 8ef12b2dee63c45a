"""Read the microphones' positions from a table, however it was typed or exported.

Whatever could be read in two ways is refused, with its line.
"""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from audiobayes.errors import AudioBayesError

_METRES = {
    r"mm|millimet(?:re|er)s?": 1e-3,
    r"cm|centimet(?:re|er)s?": 1e-2,
    r"dm|decimet(?:re|er)s?": 1e-1,
    r"in|inch(?:es)?": 0.0254,
    r"ft|feet|foot": 0.3048,
    r"m|met(?:re|er)s?": 1.0,
}
_UNIT = "|".join(_METRES)
_NUMBER = re.compile(rf"([-+]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:e[-+]?\d+)?) ?({_UNIT})?")
#: A line of prose gives the table's unit only in one of these forms.
_STATEMENT = re.compile(
    r"(?:^\W*(?:in )?|\b(?:positions?|coord\w*|values|units?|all|dimensions|measure\w*|z)\b"
    rf"[ :=,]*(?:are |is |given )*(?:in |[(\[]))({_UNIT})\b(?! \w)"
    rf"|\bunits?\b[ :=,;\t]*({_UNIT})\b"
)
#: A spreadsheet's error value, such as #DIV/0!, is no comment, and nor is the # of "mic #1".
_COMMENT = re.compile(r"(?:^\s*#(?!n/a|[\w/]+[!?])|(?<=[\s,;\d])#(?!\d|n/a|[\w/]+[!?])|%|//).*")
_AXES = {
    "x": r"(?:pos|mic)?x(?:pos\w*|coord\w*|[cm]?m)?",
    "y": r"(?:pos|mic)?y(?:pos\w*|coord\w*|[cm]?m)?",
    "z": r"(?:pos|mic)?z(?:pos\w*|coord\w*|[cm]?m)?|height|h|up|altitude",
}
_COUNTER = re.compile(r"\W*(?:(?:mic\w*|ch\w*|id|no|nr|n|num\w*|index|track)\W*)*")
_POLAR = re.compile(r"\b(?:azim\w*|az|angle|radius|theta|phi|deg\w*|lat\w*itude)\b")
_TOTAL = re.compile(
    r"\W*(?:grand |sub)?(?:total\w*|sum\w*|mean|average|avg|median|min|max|count)\b.*"
)
_MOST_BYTES, _MOST_LINES, _LONGEST_LINE = 1 << 20, 500, 4000
_FORM = "Give a row of x,y,z in metres for each channel."
_SEMICOLONS = "With decimal commas, separate the columns by semicolons."


class _Row(NamedTuple):
    number: int
    cells: list[str]
    #: The whole line, and the part of it that is a comment.
    text: str
    comment: str


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise AudioBayesError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    if len(raw) > _MOST_BYTES:
        raise AudioBayesError(f"{path} is too large for a table of microphones. {_FORM}")
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw.rstrip(b"\0"):
        raise AudioBayesError(f"{path} is not a text table. Save it as CSV.")
    try:
        return raw.decode("utf-8-sig").rstrip("\0\x1a")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _lines(path: Path) -> list[tuple[int, str]]:
    """Those that are not blank, with their numbers."""
    text = _text(path).lower().translate({0x2212: "-", 0x2013: "-", 0xA0: " ", 0xFEFF: None})
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(" \t,;|")]
    if len(lines) > _MOST_LINES or any(len(line) > _LONGEST_LINE for _, line in lines):
        raise AudioBayesError(f"{path} is too large for a table of microphones. {_FORM}")
    return lines


def _unbracketed(line: str) -> list[str]:
    """The rows in a line of MATLAB or Python, without their punctuation."""
    arrays = re.sub(r"[\[(]\s*[-+]?\d*\.?\d+\s*[\])]", "", line)  # one number alone is none
    if not re.search(r"[\[(]\s*[-+.]*\d|\d[\s.,;]*[\])]", arrays):
        return [line.rstrip("; ") if line.count(";") == 1 and line.rstrip()[-1:] == ";" else line]
    rows = re.split(r"[\])]\s*,?\s*[\[(]|;", re.sub(r"^[^=\d]*=[^\[(]*|^[\w.]+(?=\(\[)", "", line))
    return [re.sub(r"[\[\]()]", " ", row).strip(" ,") for row in rows]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit stays with its number, and one in brackets with its heading
        line = re.sub(rf"(?<=\d)\s+(?=(?:{_UNIT})\b.*\d\s+(?:{_UNIT})\b)|\s+(?=[(\[])", "", line)
        line = re.sub(rf"(\d(?:{_UNIT})\s+\S*\d)\s+(?=(?:{_UNIT})\b)", r"\1", line)
        line = re.sub(r"\s+", " ", line).strip()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip(" \t'\"") for cell in cells]


def _unit(word: str | None) -> float | None:
    """In metres."""
    return next((size for name, size in _METRES.items() if re.fullmatch(name, word or "")), None)


def _number(cell: str) -> tuple[float, float | None] | None:
    """The value, and its unit if it has its own."""
    parts = _NUMBER.fullmatch(cell)
    return parts and (float(parts[1].replace(",", ".")), _unit(parts[2]))


def _numeral(cell: str) -> bool:
    """Whether it is meant as a number, such as "(0.05)" or "0.3 top", though it is none."""
    return bool(_number(cell) or re.fullmatch(r"[-+(]*(?:\d*[.,]\d[\d.,]*[-)]*|[\d.,]+\s.*)", cell))


def _numbers(row: _Row) -> int:
    return sum(bool(_number(cell)) for cell in row.cells)


def _rows(lines: list[tuple[int, str]]) -> list[_Row]:
    """Split by whichever delimiter leaves the most rows of numbers, and none of them broken."""

    def split(delimiter: str) -> list[_Row]:
        rows = []
        for number, line in lines:
            comment = found[0] if (found := _COMMENT.search(line)) else ""
            for part in _unbracketed(line.removesuffix(comment)):
                rows.append(_Row(number, _split(part, delimiter), line, comment))
            if not line.removesuffix(comment).strip():  # a header may be commented out
                words = _Row(number, _split(line.lstrip(" #%/"), delimiter), line, comment)
                rows[-1] = words if not _numbers(words) else rows[-1]
        return rows

    def merit(rows: list[_Row]) -> tuple[int, int]:
        """On a tie the comma comes late, since it may be a decimal one."""
        listed = [row.cells for row in rows if _numbers(row) > 1]
        broken = [
            any(re.fullmatch(r"[-+.,;\d\s]*\d[-+.,;\d\s]*", c) and not _number(c) for c in cells)
            for cells in listed
        ]
        return len(listed) - sum(broken), len(listed)

    return max(map(split, ";\t|, "), key=merit)


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", cell)


def _axis_columns(cells: list[str]) -> dict[str, int]:
    found: dict[str, int] = {}
    for column, cell in enumerate(cells):
        named = [a for a, form in _AXES.items() for w in _words(cell) if re.fullmatch(form, w)]
        if len(set(named)) == 1 and (named[0] not in found or _words(cell)[0] == "z"):
            found[named[0]] = column
    return found if {"x", "y"} <= set(found) else {}


def _heading_unit(cell: str) -> float | None:
    """The last one named. The "in" of "x in cm" is not the last."""
    return next(
        filter(None, map(_unit, _words(re.sub(r"^[xyz](?=[cm]?m$)", "", cell))[::-1])), None
    )


def _table_unit(prose: list[str], path: Path, needed: bool) -> float:
    """From the titles and comments. A length, such as "4 ft above the floor", states no unit."""
    prose = [re.sub(rf"\d[\s-]*(?:{_UNIT})\b", " ", line) for line in prose]
    stated = {_unit(a or b) for line in prose for a, b in _STATEMENT.findall(line)}
    mentioned = {_unit(word) for line in prose for word in _words(line) if word not in ("in", "m")}
    if needed and (len(stated) > 1 or (not stated and mentioned - {None, 1.0})):
        raise AudioBayesError(
            f"{path} names a unit, but not clearly as that of the positions. "
            "Put it in the header, as in x (cm), y (cm), z (cm)."
        )
    return next(iter(stated), None) or 1.0


def _counts(rows: list[_Row], column: int, in_order: bool = True) -> bool:
    """Whether the column numbers the rows, from 0 or from 1."""
    cells = [row.cells[column] if column < len(row.cells) else "" for row in rows]
    values = [int(cell) if cell.isdecimal() else -1 for cell in cells]
    values = values if in_order else sorted(values)
    return any(values == list(range(start, start + len(rows))) for start in (0, 1))


def _columns(header: list[str], rows: list[_Row], path: Path) -> dict[str, int]:
    width = max(len(row.cells) for row in rows)
    numeric = [
        c for c in range(width) if any(_numeral(r.cells[c]) for r in rows if c < len(r.cells))
    ]
    if named := _axis_columns(header):
        if numeric[-1] >= len(header):
            raise AudioBayesError(f"{path} has more columns than its header. {_SEMICOLONS}")
        others = [
            c for c in numeric if c not in named.values() and not _COUNTER.fullmatch(header[c])
        ]
        if "z" not in named and others:
            raise AudioBayesError(
                f"{path} has no z, but a column of numbers named {header[others[0]]!r}. "
                "Name it z if it is the height, and else remove it."
            )
        return named
    numeric = numeric[len(numeric) > 2 and _counts(rows, numeric[0]) :]
    if len(numeric) > 3:
        raise AudioBayesError(
            f"{path} has {len(numeric)} columns of numbers. Name x, y and z in a header. "
            f"{_SEMICOLONS}"
        )
    return dict(zip("xyz", numeric, strict=False))


def _table(rows: list[_Row], path: Path) -> tuple[_Row | None, list[_Row]]:
    """The header, if there is one, and the microphones' rows."""
    listed = [at for at, row in enumerate(rows) if _numbers(row) > 1]
    if not listed:
        raise AudioBayesError(f"{path} holds no rows of coordinates. {_FORM}")
    named = [at for at in range(listed[-1]) if _axis_columns(rows[at].cells) and at not in listed]
    # A title with two numbers in it may stand above a header.
    named = [at for at in named if at < listed[0]][-1:] or named[:1] * (
        len(listed) > 1 and named[:1] < listed[1:2]
    )
    header = rows[named[0]] if named else None
    if not header and any(
        _POLAR.search(row.text) and len(row.cells) > 1 for row in rows[: listed[0]]
    ):
        raise AudioBayesError(f"{path} seems to hold angles. {_FORM}")
    first = next(at for at in listed if not named or at > named[0])
    # A row with one number is kept too, so that it is reported as broken and not skipped.
    table = [row for row in rows[first : None if header else listed[-1] + 1] if _numbers(row)]
    table = [row for row in table if not any(_TOTAL.fullmatch(cell) for cell in row.cells)]
    if [row.cells[0][:1] for row in table] in (["x", "y"], ["x", "y", "z"]):  # a row for each axis
        columns = zip(*(row.cells for row in table), strict=False)
        header, *table = (table[0]._replace(cells=list(cells), text="") for cells in columns)
    if not table:
        raise AudioBayesError(f"{path} holds no rows of coordinates. {_FORM}")
    return header, table


def read_positions(path: Path) -> np.ndarray:
    """(microphones, 3) in metres."""
    rows = _rows(_lines(path))
    top, table = _table(rows, path)
    header = top.cells if top else []
    columns = _columns(header, table, path)
    for column, name in enumerate(header):
        if (
            column not in columns.values()
            and _COUNTER.fullmatch(name)
            and _counts(table, column, False)
        ):
            table.sort(key=lambda row, at=column: int(row.cells[at]))  # type: ignore[misc]
    listed = {row.number for row in table}
    prose = [row.comment if row.number in listed or row is top else row.text for row in rows]
    prose += [
        cell
        for at, cell in enumerate(header)
        if at not in columns.values() and _unit(cell.strip("()[]"))
    ]
    headed = {axis: _heading_unit(header[at]) if header else None for axis, at in columns.items()}
    usual = _table_unit(prose, path, needed=not any(headed.values()))
    if len(units := set(filter(None, headed.values()))) == 1:
        usual = units.pop()
    last, firsts = table[-1], [row.cells[0] for row in table[:-1]]
    named = 0 not in columns.values() and len(firsts) > 1 and all(firsts)
    if named and (not last.cells[0] or (_counts(table[:-1], 0) and not last.cells[0].isdecimal())):
        raise AudioBayesError(
            f"Line {last.number} of {path} is not named like the others, and may be a total. "
            "Name it like them, or remove it."
        )
    positions = np.zeros((len(table), 3))
    for place, row in enumerate(table):
        where = f"Line {row.number} of {path}"
        beside = next(filter(None, map(_unit, row.cells[max(columns.values()) + 1 :])), None)
        for axis, column in columns.items():
            cell = row.cells[column] if column < len(row.cells) else ""
            if not (value := _number(cell)) and (cell or axis != "z" or not header):
                raise AudioBayesError(f"{where} has {cell!r} for {axis}. {_FORM}")
            if re.match(r"[-+]?0\d", cell):
                raise AudioBayesError(f"{where} has {cell!r} for {axis}. {_SEMICOLONS}")
            unit = (value and value[1]) or beside or headed[axis] or usual
            positions[place, "xyz".index(axis)] = value[0] * unit if value else 0
    return positions
