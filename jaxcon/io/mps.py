"""What the sections of MPS and QPS text mean. Text that readers disagree on is refused."""

import array
import math
from typing import IO, Any, NamedTuple

import numpy as np

from jaxcon.io.errors import FileError
from jaxcon.io.mps_lines import Line, LineError, as_number, is_number, lines, scanned
from jaxcon.qp.problem import QP
from jaxcon.qp.setup.prepared import INFINITE

Names = tuple[str, ...]

_SENSES = {
    f"{sense}{ending}": sense == "MAX"
    for sense in ("MIN", "MAX")
    for ending in ("", "IMIZE", "IMISE", "IMUM")
}
# The bounds that each type sets. None stands for the line's value.
_BOUNDS: dict[str, dict[str, float | None]] = {
    "LO": {"lower": None},
    "UP": {"upper": None},
    "FX": {"lower": None, "upper": None},
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
    "FR": {"lower": -math.inf, "upper": math.inf},
}
_DISCRETE_BOUNDS = ("BV", "LI", "UI", "SC", "SI")


class Model(NamedTuple):
    """A problem from MPS or QPS text.

    Attributes:
        qp: The problem, always as a minimization.
        maximize: Whether the file maximizes. Its objective is then minus that of `qp`.
        columns: The names of the entries of x.
        rows: The names of the rows of A.

    Examples:
        >>> import jaxcon as jc
        >>> lp = jc.QP(None, [-1.0], x_upper=4)
        >>> qp, maximize, columns, rows = jc.io.Model(lp, True, ("x",), ())
        >>> maximize, columns
        (True, ('x',))
    """

    qp: QP
    maximize: bool
    columns: Names
    rows: Names


def read_text(file: IO[bytes], notes: list[str]) -> tuple[dict[str, Any], bool, Names, Names]:
    """The arguments of `QP`, and the other fields of a `Model`."""
    says_max, found = scanned(file), _read_in_either_format(file)
    found.check()
    notes += found.notes()
    maximize = says_max if found.maximize is None else found.maximize  # PuLP's is in a comment
    rows = tuple(name for name, kind in found.kinds.items() if kind != "N")
    return _arguments(found, rows, -1.0 if maximize else 1.0), maximize, tuple(found.columns), rows


class _Entries:
    """The entries of a sparse matrix, in the order of the text."""

    def __init__(self) -> None:
        self.rows, self.columns, self.values = array.array("q"), array.array("q"), array.array("d")

    def add(self, row: int, column: int, value: float) -> None:
        if not math.isfinite(value):
            raise FileError("a coefficient is infinite.")
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)

    def matrix(self, rows: Names, columns: Names, section: str) -> Any:
        import scipy.sparse

        i, j = np.array(self.rows, int), np.array(self.columns, int)
        places, counts = np.unique(i * len(columns) + j, return_counts=True)
        if (counts > 1).any():
            row, column = divmod(places[counts.argmax()], len(columns))
            raise FileError(f"{section} has a duplicate entry for {columns[column]}, {rows[row]}.")
        matrix = scipy.sparse.csr_array((self.values, (i, j)), (len(rows), len(columns)))
        matrix.eliminate_zeros()
        return matrix


class _Sections:
    """All that the lines so far have said."""

    def __init__(self) -> None:
        self.maximize: bool | None = None
        self.objective: str | None = None  # from OBJNAME
        self.headers: set[str] = set()
        self.kinds: dict[str, str] = {}  # N, L, G or E for each row
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.linear, self.quadratic = _Entries(), _Entries()
        self.values: dict[str, dict[str, float]] = {
            name: {} for name in ("RHS", "RANGES", "lower", "upper")
        }
        self.sets: dict[str, set[str]] = {name: set() for name in ("RHS", "RANGES", "BOUNDS")}
        self.undeclared: list[str] = []  # columns that COLUMNS does not have
        self.discrete: dict[str, None] = {}
        self.marked = False  # between the markers INTORG and INTEND

    def read(self, line: Line) -> None:
        section, fields = line.section, self._without_comment(line)
        if not line.is_header and fields[0][0] == "*" and not self._states_a_value(fields):
            return
        if line.is_header:
            self.headers.add(section)
        if section in ("OBJSENSE", "OBJSENCE"):
            self._sense(fields)
        elif section == "OBJNAME":
            self.objective = " ".join(fields) or self.objective
        elif line.is_header:
            of_a_row = section == "QSECTION" and fields and fields[0] != self.objective_row()
            if section == "QCMATRIX" or of_a_row:
                raise FileError("Quadratic rows do not fit in a QP.")
        elif len(fields) == 1:
            raise FileError(f"{fields[0]} is no section that a continuous QP has.")
        elif section == "ROWS":
            self._row(fields)
        elif section == "COLUMNS":
            self._column(fields)
        elif section in ("RHS", "RANGES"):
            self._row_values(section, fields)
        elif section == "BOUNDS":
            self._bound(fields)
        elif section in ("QUADOBJ", "QMATRIX", "QSECTION"):
            for name, value in _pairs(fields[1:]):
                self.quadratic.add(self._late_column(name), self._late_column(fields[0]), value)
        else:
            raise FileError("this stands in no section; ROWS should come before it.")

    def objective_row(self) -> str | None:
        free = (name for name, kind in self.kinds.items() if kind == "N")
        return self.objective or next(free, None)

    def check(self) -> None:
        """Refuse what no single line shows."""
        if not self.columns:
            raise FileError("the MPS text has no variables.")
        if self.discrete:
            raise FileError(
                f"it has integer or semi-continuous variables ({len(self.discrete):,}, such as "
                f"{next(iter(self.discrete))}), and jaxcon solves only continuous problems."
            )
        if self.maximize is None and self.headers & {"OBJSENSE", "OBJSENCE"}:
            raise FileError("OBJSENSE is not followed by MAX or MIN.")
        if self.objective and self.kinds.get(self.objective) != "N":
            raise FileError(f"OBJNAME is {self.objective}, but there is no such N row.")
        if "QMATRIX" in self.headers and self.headers & {"QUADOBJ", "QSECTION"}:
            raise FileError("it has both QMATRIX and QUADOBJ or QSECTION; keep one.")
        # Readers differ on whether such a bound also frees the variable below.
        for name, upper in self.values["upper"].items():
            if upper < 0 and name not in self.values["lower"]:
                raise FileError(
                    f"{name} has a negative upper bound, but the lower bound 0; give it an MI or "
                    "LO bound."
                )
        declared = {name.upper(): name for name in self.columns.keys() - set(self.undeclared)}
        for name in self.undeclared:
            if twin := declared.get(name.upper()):
                raise FileError(f'column "{name}" is not defined in COLUMNS, which has "{twin}".')

    def notes(self) -> list[str]:
        """What was read in the likeliest way, but may be a slip."""
        notes = [
            f"{section} names several sets ({', '.join(sorted(names)[:3])}), which were joined."
            for section, names in self.sets.items()
            if len(names) > 1
        ]
        if self.undeclared:
            notes.append(
                f"names that are not in COLUMNS became new variables ({len(self.undeclared):,}, "
                f"such as {self.undeclared[0]})."
            )
        return notes

    def _states_a_value(self, fields: list[str]) -> bool:
        """Whether an indented line that begins with * is data, and no comment."""
        if len(fields) not in range(2, 6) or not is_number(fields[-1]):
            return False
        is_commented_out = fields[0] == "*" and len(fields) % 2 == 0
        return not is_commented_out and (fields[-2] in self.rows or fields[-2] in self.columns)

    def _without_comment(self, line: Line) -> list[str]:
        """From the third field on, a word that begins with $ or * and names nothing starts one."""
        for i, field in enumerate(line.fields):
            if field[0] in "$*" and (line.is_header or i >= 2):
                is_name = field in self.rows or field in self.columns
                if not is_name:
                    return line.fields[:i]
        return line.fields

    def _sense(self, fields: list[str]) -> None:
        if not fields:
            return
        maximize = _SENSES.get(" ".join(fields).upper())
        if maximize is None or self.maximize not in (None, maximize):
            raise FileError(f"OBJSENSE takes one MAX or MIN, and got {' '.join(fields)}.")
        self.maximize = maximize

    def _row(self, fields: list[str]) -> None:
        kind, name = fields[0].upper(), fields[1]
        if len(fields) != 2 or kind not in ("N", "L", "G", "E"):
            raise FileError("a row needs its type, which is N, L, G or E, and then one name.")
        if name in self.rows:
            raise FileError(f'"{name}" is a duplicate row.')
        self.kinds[name], self.rows[name] = kind, len(self.rows)

    def _column(self, fields: list[str]) -> None:
        if len(fields) == 3 and fields[1].strip("'\"").upper() == "MARKER":
            marker = fields[2].strip("'\"").upper()
            if marker in ("INTORG", "INTEND"):
                self.marked = marker == "INTORG"
                return
        column = self.columns.setdefault(fields[0], len(self.columns))
        if self.marked:
            self.discrete[fields[0]] = None
        for name, value in _pairs(fields[1:]):
            self.linear.add(self.rows[self._known_row(name)], column, value)

    def _row_values(self, section: str, fields: list[str]) -> None:
        if len(fields) % 2:  # the name of the set may be left out
            self.sets[section].add(fields[0].upper())
        for name, value in _pairs(fields[len(fields) % 2 :]):
            self._set(section, self._known_row(name), value)

    def _bound(self, fields: list[str]) -> None:
        kind, *rest = fields[0].upper(), *fields[1:]
        if kind not in (*_BOUNDS, *_DISCRETE_BOUNDS):
            raise FileError(f"{fields[0]} is no type of bound.")
        sides = _BOUNDS.get(kind, {})
        # The name of the set may be left out, and a type that needs no value may have one.
        spare = len(rest) == 2 and rest[1] not in self.columns and is_number(rest[1])
        has_value = None in sides.values() or len(rest) == 3 or (spare and rest[0] in self.columns)
        value = as_number(rest.pop()) if has_value else math.nan
        if len(rest) not in (1, 2):
            raise FileError("a bound needs its type, a set's name, a column and perhaps a value.")
        self.sets["BOUNDS"].update(name.upper() for name in rest[:-1])
        self._late_column(rest[-1])
        if kind in _DISCRETE_BOUNDS:
            self.discrete[rest[-1]] = None
        for side, given in sides.items():
            self._set(side, rest[-1], value if given is None else given)

    def _set(self, what: str, name: str, value: float) -> None:
        value = value if abs(value) < INFINITE else math.copysign(math.inf, value)
        if self.values[what].setdefault(name, value) != value:
            label = what if what.isupper() else f"{what} bound"
            raise FileError(f'"{name}" has a duplicate {label}, with another value.')

    def _known_row(self, name: str) -> str:
        if name not in self.rows:
            raise FileError(f'row "{name}" is not defined in ROWS.')
        return name

    def _late_column(self, name: str) -> int:
        """Writers may leave a variable with no linear term out of COLUMNS."""
        if name not in self.columns:
            self.undeclared.append(name)
        return self.columns.setdefault(name, len(self.columns))


def _pairs(fields: list[str]) -> list[tuple[str, float]]:
    if not fields or len(fields) % 2:
        raise FileError("each name on it needs one value.")
    return list(zip(fields[::2], map(as_number, fields[1::2]), strict=True))


def _read_in_either_format(file: IO[bytes]) -> _Sections:
    """As free text, and else by columns. If neither works, the one that got further says why."""
    faults: list[LineError] = []
    for fixed in (False, True):
        found = _Sections()
        try:
            for line in lines(file, fixed):
                found.read(line)
        except LineError as error:
            faults.append(error)
        except FileError as error:
            faults.append(LineError(line.number, str(error)))
        else:
            return found
    raise max(faults, key=lambda fault: fault.number)


def _arguments(found: _Sections, rows: Names, sign: float) -> dict[str, Any]:
    """N rows other than the objective constrain nothing, and are dropped."""
    columns, objective, values = tuple(found.columns), found.objective_row(), found.values
    linear = found.linear.matrix(tuple(found.rows), columns, "COLUMNS")
    q = linear[[found.rows[objective]]].toarray()[0] if objective else np.zeros(len(columns))
    data = {
        "q": sign * q,
        "offset": np.array(0 - sign * values["RHS"].get(objective or "", 0)),
        "x_lower": np.array([values["lower"].get(name, 0.0) for name in columns]),
        "x_upper": np.array([values["upper"].get(name, math.inf) for name in columns]),
    }
    if rows:
        bounds = [
            _row_bounds(found.kinds[name], values["RHS"].get(name, 0.0), values["RANGES"].get(name))
            for name in rows
        ]
        data["A"] = linear[[found.rows[name] for name in rows]].tocsc()
        data["lower"], data["upper"] = np.array(bounds).T
    if any(found.quadratic.values):
        data["P"] = sign * _hessian(found, columns)
    return data


def _row_bounds(kind: str, rhs: float, width: float | None) -> tuple[float, float]:
    if width is None:
        return -math.inf if kind == "L" else rhs, math.inf if kind == "G" else rhs
    if kind == "L" or (kind == "E" and width < 0):
        return rhs - abs(width), rhs
    return rhs, rhs + abs(width)


def _hessian(found: _Sections, columns: Names) -> Any:
    """QMATRIX lists all of P, and the other sections one of each pair of mirrored entries."""
    import scipy.sparse

    section = next(name for name in ("QMATRIX", "QUADOBJ", "QSECTION") if name in found.headers)
    Q = found.quadratic.matrix(columns, columns, section)
    mirrored = (scipy.sparse.tril(Q, -1) + scipy.sparse.triu(Q, 1)).T
    if section == "QMATRIX":
        P, wrong = (Q + Q.T) / 2, abs(Q - Q.T) > 1e-9 * abs(Q + Q.T)
        cause = "must be symmetric, but differs from its mirror at {}, {}. One triangle is QUADOBJ."
    else:
        P, wrong = Q + mirrored, (Q != 0).multiply(mirrored != 0)
        cause = "takes one triangle, but has {}, {} and also its mirror. A whole matrix is QMATRIX."
    for i, j in zip(*wrong.nonzero(), strict=True):
        raise FileError(f"{section} {cause.format(columns[i], columns[j])}")
    return P.tocsc()
