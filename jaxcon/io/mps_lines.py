"""MPS and QPS text as lines of fields, each in its section. `mps.py` gives them their meaning.

In the free format, spaces part the fields. In the fixed format each field has its own columns, so
a name may hold spaces.
"""

import re
from collections.abc import Iterator
from typing import IO, NamedTuple

from jaxcon.io.errors import FileError
from jaxcon.io.text import blocks

_PLAIN_SECTIONS = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "ENDATA")
_SECTIONS_WITH_A_WORD = ("OBJSENSE", "OBJSENCE", "OBJNAME", "QSECTION", "QCMATRIX")
_FIRST_SECTIONS = ("NAME", "OBJSENSE", "OBJSENCE", "OBJNAME", "ROWS")
_SECTIONS_OF_VALUES = ("COLUMNS", "RHS", "RANGES", "QUADOBJ", "QMATRIX", "QSECTION")
_NOT_A_PROBLEM = "this is no .npz, .mat, MPS or QPS file"
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.I | re.ASCII)
# A type, two names, a number, a name and a number. Columns 73 to 80 may hold a card's own number.
_FIXED = re.compile(r" (.{2}) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) {11}.{0,8}")


class Line(NamedTuple):
    number: int
    section: str
    fields: list[str]  # on a header, those after the section's name
    is_header: bool


class LineError(FileError):
    """A fault in one line."""

    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")
        self.number = number


def scanned(file: IO[bytes]) -> bool:
    """Refuse what is not a whole MPS text, and tell whether a comment says that it maximizes."""
    begins = ends = maximizes = False
    for text in blocks(file):
        if not begins and (first := re.search(r"^[^\S\n]*([^\s*]\S*)", text, re.MULTILINE)):
            if first[1].upper() not in _FIRST_SECTIONS:
                raise FileError(f"{_NOT_A_PROBLEM}; it begins {text[:30]!a}.")
            begins = True
        ends = ends or re.search(r"(?im)^[^\S\n]*ENDATA\b", text) is not None
        maximizes = maximizes or re.search(r"(?im)^[ \t]*\*SENSE:\s*MAX", text) is not None
    if not begins:
        raise FileError(f"{_NOT_A_PROBLEM}; it holds only comments or blank lines.")
    if not ends:
        raise FileError("the MPS text has no ENDATA line, so it is probably truncated.")
    return maximizes


def lines(file: IO[bytes], fixed: bool) -> Iterator[Line]:
    """The lines between NAME and ENDATA, without blank ones and those that must be comments."""
    section = ""
    for number, line in enumerate((a for text in blocks(file) for a in text.split("\n")), 1):
        words = line.split()
        if not words or line[0] == "*":
            continue
        if words[0][0] == "*":  # an indented comment, or a name
            if section in _SECTIONS_OF_VALUES and (not fixed or _fields_at(line)):
                yield Line(number, section, _by_columns(number, line) if fixed else words, False)
            continue
        first, is_header = words[0].upper(), _is_header(line, words, section)
        if section == "ENDATA":
            if first != "ENDATA" and (is_header or first == "NAME" or is_number(words[-1])):
                raise LineError(number, "this follows ENDATA, and would be lost; move it up.")
        elif first == "NAME" and section in ("", "OBJSENSE", "OBJSENCE"):
            section = first
        elif is_header:
            section = first
            yield Line(number, section, words[1:], True)
        elif fixed and section not in ("OBJSENSE", "OBJSENCE"):
            yield Line(number, section, _by_columns(number, line), False)
        else:
            yield Line(number, section, words, False)


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def as_number(field: str) -> float:
    """The field's value. Fortran writes an exponent with D."""
    if not is_number(field):
        hint = " Write the decimal mark as a point, and no other mark." if "," in field else ""
        raise FileError(f"a value ({field}) is not a number.{hint}")
    return float(field.lower().replace("d", "e"))


def _is_header(line: str, words: list[str], section: str) -> bool:
    """People indent headers, and name columns RHS. But a line of data is longer, or has a value."""
    first = words[0].upper()
    if first not in _PLAIN_SECTIONS and first not in _SECTIONS_WITH_A_WORD:
        return False
    if len(words) == 1 or words[1].startswith(("$", "*")):
        return len(words) == 1 or words[1] in ("$", "*") or not is_number(words[-1])
    takes_a_word = first in _SECTIONS_WITH_A_WORD or (first != section and not line[0].isspace())
    return len(words) == 2 and takes_a_word and not is_number(words[1])


def _fields_at(line: str) -> re.Match[str] | None:
    for start in (14, 39):  # a name that begins with $ makes the rest a comment
        line = line[:start] if line[start : start + 1] == "$" else line
    return _FIXED.fullmatch(line.rstrip().ljust(72))


def _by_columns(number: int, line: str) -> list[str]:
    if not (match := _fields_at(line)):
        raise LineError(number, "its fields are not in the columns of the fixed format.")
    return [field.strip() for field in match.groups() if field.strip()]
