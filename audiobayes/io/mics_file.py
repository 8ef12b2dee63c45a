"""Read the microphones' positions from a table, however it was typed or exported."""

import csv
import re
from pathlib import Path

import numpy as np

from audiobayes.errors import AudioBayesError

_METRES = {
    "mm": 1e-3,
    "millimet": 1e-3,
    "cm": 1e-2,
    "centimet": 1e-2,
    "inch": 0.0254,
    "in": 0.0254,
    "ft": 0.3048,
    "feet": 0.3048,
    "m": 1.0,
    "met": 1.0,
}
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*([a-z]*)")
#: A spreadsheet's error value, such as #DIV/0!, is none.
_COMMENT = re.compile(r"\s*#(?!n/a|[\w/]+[!?])")
_LARGEST_BYTES = 1 << 20
_FORM = "Give a row of x,y,z in metres for each channel."


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_BYTES)
    except OSError as error:
        raise AudioBayesError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw.rstrip(b"\0"):
        raise AudioBayesError(f"{path} is not a text table. Save it as CSV.")
    try:
        return raw.decode("utf-8-sig").rstrip("\0\x1a")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _unit(word: str) -> float | None:
    """In metres."""
    if word in _METRES:
        return _METRES[word]
    spelled = re.fullmatch(r"((?:milli|centi)?met)(?:re|er)s?|(inch)es", word)
    return _METRES[spelled[1] or spelled[2]] if spelled else None


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", cell)


def _stated_unit(cell: str) -> float | None:
    """The last unit named. The "in" of "x in cm" is none."""
    words = _words(cell)
    named = (_unit(word) for at, word in enumerate(words) if word != "in" or at == len(words) - 1)
    return next(filter(None, reversed(list(named))), None)


def _number(cell: str) -> tuple[float, float | None] | None:
    """The value, and its unit if it has its own."""
    parts = _NUMBER.fullmatch(cell)
    if not parts or (parts[2] and not _unit(parts[2])):
        return None
    return float(parts[1].replace(",", ".")), _unit(parts[2])


def _rows(lines: list[str]) -> list[list[str]]:
    """Split by whichever delimiter finds the most rows of numbers."""

    def split(delimiter: str) -> list[list[str]]:
        if delimiter == " ":
            joined = (re.sub(r"\s+(?=[(\[])", "", line).strip() for line in lines)
            rows = list(csv.reader((re.sub(r"\s+", " ", line) for line in joined), delimiter=" "))
        else:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        return [[cell.strip(" \t'\"") for cell in row] for row in rows]

    def numbers(rows: list[list[str]]) -> int:
        """On a tie the comma comes late, since it may be a decimal one."""
        counts = (sum(bool(_number(cell)) for cell in row) for row in rows)
        return sum(count > 1 for count in counts)

    return max(map(split, ";\t|, "), key=numbers)


def _axis_columns(row: list[str]) -> dict[str, int]:
    found: dict[str, int] = {}
    for column, cell in enumerate(row):
        named = [w[0] for w in _words(cell) if re.fullmatch(r"[xyz](pos\w*|coord\w*|[cm]?m)?", w)]
        if len(named) == 1:
            found.setdefault(named[0], column)
    return found if {"x", "y"} <= set(found) else {}


def _unnamed_columns(rows: list[list[str]], path: Path) -> dict[str, int]:
    width = max(map(len, rows))
    numeric = [c for c in range(width) if any(c < len(row) and _number(row[c]) for row in rows)]
    first = [row[numeric[0]] for row in rows]
    counting = any(first == [str(n + start) for n in range(len(rows))] for start in (0, 1))
    if counting and len(numeric) > 2:
        numeric = numeric[1:]
    if len(numeric) > 3:
        raise AudioBayesError(
            f"{path} has {len(numeric)} columns of numbers. Name x, y and z in a header; and with "
            "decimal commas, separate the columns by semicolons."
        )
    return dict(zip("xyz", numeric, strict=False))


def read_positions(path: Path) -> np.ndarray:
    """(microphones, 3) in metres."""
    text = _text(path).lower().translate({0x2212: "-", 0x2013: "-", 0xA0: " ", 0xFEFF: None})
    lines = [line.strip("\r\n") for line in text.splitlines()]
    rows = _rows([line.lstrip("# ") if "x" in line else line for line in lines])
    listed = [
        (number, row)
        for number, (line, row) in enumerate(zip(lines, rows, strict=False), 1)
        if not _COMMENT.match(line) and sum(bool(_number(cell)) for cell in row) > 1
    ]
    if not listed:
        raise AudioBayesError(f"{path} holds no rows of coordinates. {_FORM}")
    above, filled = rows[: listed[0][0] - 1], dict(listed)
    header = next((row for row in reversed(above) if _axis_columns(row)), [])
    columns = _axis_columns(header) or _unnamed_columns(list(filled.values()), path)
    for number, row in enumerate(rows[len(above) :], len(above) + 1):
        if (
            (header or number < listed[-1][0])
            and any(map(_number, row))
            and not _COMMENT.match(lines[number - 1])
        ):
            filled[number] = row  # so that a broken row is reported, and not skipped
    usual = next(filter(None, (_stated_unit(cell) for row in above[::-1] for cell in row)), 1.0)
    positions = np.zeros((len(filled), 3))
    for place, (number, row) in enumerate(sorted(filled.items())):
        if header and any(map(_number, row[len(header) :])):
            raise AudioBayesError(
                f"Line {number} of {path} has more columns than its header. "
                "With decimal commas, separate the columns by semicolons."
            )
        for axis, column in columns.items():
            cell = row[column] if column < len(row) else ""
            if not (value := _number(cell)) and (cell or axis != "z"):
                raise AudioBayesError(f"Line {number} of {path} has {cell!r} for {axis}. {_FORM}")
            own = _stated_unit(re.sub(r"^[xyz](?=[cm]?m$)", "", header[column])) if header else None
            positions[place, "xyz".index(axis)] = (
                value[0] * (value[1] or own or usual) if value else 0
            )
    return positions
