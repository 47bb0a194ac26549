"""MPS and QPS text, through the reader of HiGHS.

That reader goes by a file's extension, knows no byte-order mark, and skips some faults with only a
line in its log. So it gets a clean copy of the text, and its log is read.
"""

import codecs
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcon.io.errors import FileError
from jaxcon.qp.problem import QP

Names = tuple[str, ...]

_SMALLEST = 1e-12  # HiGHS drops matrix entries up to this size, and allows no lower limit
_FIRST_SECTION = re.compile(r"\s*(\*.*\s+)*(NAME|OBJSENSE|OBJSENCE|OBJNAME|ROWS)\b", re.IGNORECASE)


class Model(NamedTuple):
    """A problem from MPS or QPS text.

    Attributes:
        qp: The problem, always as a minimization.
        maximize: Whether the file maximizes. Its objective is then minus that of `qp`.
        columns: The names of the entries of x.
        rows: The names of the rows of A.
    """

    qp: QP
    maximize: bool
    columns: Names
    rows: Names


def read_text(content: bytes, notes: list[str]) -> tuple[dict[str, Any], bool, Names, Names]:
    """The arguments of `QP`, and the other fields of a `Model`."""
    import scipy.sparse

    text = _checked_text(content)
    model = _parsed(text, notes)
    lp, hessian = model.lp_, model.hessian_
    n, m, columns = lp.num_col_, lp.num_row_, tuple(lp.col_names_)
    _check_variables(lp, columns)
    # PuLP states the sense only in a comment.
    maximize = lp.sense_.name == "kMaximize" or (
        _has(text, r"\*SENSE:\s*MAX") and not _has(text, "OBJSENSE")
    )
    sign = -1.0 if maximize else 1.0

    def matrix(stored: Any, rows: int) -> Any:
        parts = np.array(stored.value_, float), stored.index_, stored.start_
        return scipy.sparse.csc_array(parts, (rows, n))

    data = {"q": sign * np.array(lp.col_cost_), "offset": np.array(sign * lp.offset_)}
    data |= {"x_lower": np.array(lp.col_lower_), "x_upper": np.array(lp.col_upper_)}
    if m:
        data["A"] = matrix(lp.a_matrix_, m)
        data |= {"lower": np.array(lp.row_lower_), "upper": np.array(lp.row_upper_)}
    if hessian.dim_:
        triangle = sign * matrix(hessian, n)
        data["P"] = triangle + scipy.sparse.tril(triangle, -1).T
    return data, maximize, columns, tuple(lp.row_names_)


def _checked_text(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", "replace")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:  # a legacy code page, which can only affect names
            text = content.decode("latin-1")
    text = re.sub(r"\r\n?", "\n", text).replace("\xa0", " ")
    if not _FIRST_SECTION.match(text):
        raise FileError(f"this is no .npz, .mat, MPS or QPS file; it begins {text[:30]!a}.")
    if not _has(text, r"ENDATA\b"):
        raise FileError("the MPS text has no ENDATA line, so it is probably truncated.")
    if _has(text, r"ENDATA\b[\s\S]*^(NAME|QUADOBJ|QMATRIX|QSECTION|BOUNDS|RANGES|RHS)\b"):
        raise FileError("a section follows ENDATA, and would be lost; move it before that line.")
    chosen = re.search(r"^OBJNAME\s+(\S+)", text, re.MULTILINE)
    first = re.search(r"^\s+N\s+(\S+)", text, re.MULTILINE)
    if chosen and first and chosen[1] != first[1]:
        raise FileError(f"OBJNAME is {chosen[1]}, but the objective must be the first N row.")
    return text + "\n"


def _has(text: str, line: str) -> bool:
    return bool(re.search(rf"^[ \t]*{line}", text, re.MULTILINE | re.IGNORECASE))


def _parsed(text: str, notes: list[str]) -> Any:
    try:
        import highspy
    except ImportError:
        raise ImportError("MPS and QPS files need highspy: pip install highspy") from None

    highs = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "model.mps"), Path(folder, "log")
        # One byte for each character keeps the columns of the fixed format in place.
        copy.write_bytes(text.encode("latin-1", "backslashreplace"))
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("log_file", str(log))
        highs.setOptionValue("small_matrix_value", _SMALLEST)
        highs.setOptionValue("large_matrix_value", np.inf)
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        remarks = re.findall(r"^(ERROR|WARNING):\s+(.*)", log.read_text("latin-1"), re.MULTILINE)
    for level, remark in remarks:
        if _is_fault(level, remark, failed=status.name == "kError"):
            cause = remark.removesuffix(": ignored").replace(str(copy), "it")
            raise FileError(f"the MPS text is not valid: {cause}.")
        if "below tolerance" in remark:
            notes.append(f"matrix entries of {_SMALLEST:g} or less in size were read as zero.")
    if status.name == "kError":
        raise FileError("the MPS text is not valid.")
    return highs.getModel()


def _is_fault(level: str, remark: str, failed: bool) -> bool:
    if level == "ERROR" or (failed and remark.startswith("Line ")):
        return True
    lost = remark.endswith(": ignored") or "same name" in remark
    return lost and "below tolerance" not in remark and 'name "$' not in remark  # $ is a comment


def _check_variables(lp: Any, columns: Names) -> None:
    if not lp.num_col_:
        raise FileError("the MPS text has no variables.")
    kinds = [kind.name for kind in lp.integrality_]
    if discrete := [name for name, k in zip(columns, kinds, strict=False) if k != "kContinuous"]:
        raise FileError(
            f"it has integer or semi-continuous variables ({len(discrete):,}, such as "
            f"{discrete[0]}), and jaxcon solves only continuous problems."
        )
    # Readers differ on whether such a bound also frees the variable below.
    negative = (np.array(lp.col_lower_) == 0) & (np.array(lp.col_upper_) < 0)
    if negative.any():
        raise FileError(
            f"{columns[negative.argmax()]} has a negative upper bound, but the lower bound 0; give "
            "it an MI or LO bound."
        )
