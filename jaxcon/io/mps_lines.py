"""MPS and QPS text as lines of fields, each in its section. `mps.py` gives them their meaning.

In the free format, spaces part the fields. In the fixed format each field has its own columns, so
a name may hold spaces.
"""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxcon.io.errors import FileError

_PLAIN_SECTIONS = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "ENDATA")
_SECTIONS_WITH_A_WORD = ("OBJSENSE", "OBJSENCE", "OBJNAME", "QSECTION", "QCMATRIX")
_FIRST_SECTIONS = ("NAME", "OBJSENSE", "OBJSENCE", "OBJNAME", "ROWS")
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


def decoded(content: bytes) -> str:
    """The text, whatever its encoding and line ends."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", "replace")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:  # a legacy code page, which can only affect names
            text = content.decode("latin-1")
    text = re.sub(r"\r\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a")  # DOS's end of file
    first = re.search(r"^[^\S\n]*([^\s*]\S*)", text, re.MULTILINE)
    if not first or first[1].upper() not in _FIRST_SECTIONS:
        raise FileError(f"this is no .npz, .mat, MPS or QPS file; it begins {text[:30]!a}.")
    if not re.search(r"^[^\S\n]*ENDATA\b", text, re.MULTILINE | re.IGNORECASE):
        raise FileError("the MPS text has no ENDATA line, so it is probably truncated.")
    return text


def lines(text: str, fixed: bool) -> Iterator[Line]:
    """The lines between NAME and ENDATA, without blank ones and comments."""
    section = ""
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        if not words or words[0].startswith("*"):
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


def _by_columns(number: int, line: str) -> list[str]:
    for start in (14, 39):  # a name that begins with $ makes the rest a comment
        line = line[:start] if line[start : start + 1] == "$" else line
    match = _FIXED.fullmatch(line.rstrip().ljust(72))
    if not match:
        raise LineError(number, "its fields are not in the columns of the fixed format.")
    return [field.strip() for field in match.groups() if field.strip()]
