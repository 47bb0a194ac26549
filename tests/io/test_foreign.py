"""Files that other programs wrote: MPS and QPS text, .mat, and plain .npz."""

import gzip
import io
import re
import struct
import tracemalloc
import zipfile

import chex
import highspy
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcon as jc
from tests.generators import random_problem
from tests.io.samples import MPS, PARTS, as_arrays, assert_holds

pytestmark = pytest.mark.x64

ROWS = {k: PARTS[k] for k in ("P", "q", "A", "lower", "upper", "offset")}
OSQP = dict(zip("PqAlur", ROWS.values(), strict=True))


def written(write, *args, **arrays):
    file = io.BytesIO()
    write(file, *args, **arrays)
    return file.getvalue()


def mat(variables, **options):
    return written(scipy.io.savemat, variables, **options)


def declaring(shape):
    """An .npz whose q has this shape in its header, and no data."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive, archive.open("q.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
    return file.getvalue()


@pytest.fixture
def file(tmp_path):
    def make(content, name="problem"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return make


SPELLINGS = {
    "plain": MPS,
    "crlf": MPS.replace("\n", "\r\n"),
    "cr": MPS.replace("\n", "\r"),
    "bom": MPS.split("\n", 1)[1].encode("utf-8-sig"),
    "utf-16": MPS.encode("utf-16"),
    "code page": MPS.replace("comment", "Größe").encode("cp1252"),
    "gzip": gzip.compress(MPS.replace("\n", "\r\n").encode("utf-8-sig")),
    "tabs": MPS.replace("    ", "\t"),
    "no last newline": "\n\n" + MPS.strip(),
    "sense on one line": MPS.replace("OBJSENSE\n   ", "OBJSENSE"),
    "sense in a comment": "*SENSE:Maximize\n" + MPS.replace("OBJSENSE\n    MAX\n", ""),
    "fortran": MPS.replace("-10.0", "-1D+1"),
    "sense in full": MPS.replace("OBJSENSE\n    MAX", "objsense Maximize"),
    "lower case": re.sub(r"(?m)^( \w+ |\w+)", lambda match: match[0].lower(), MPS),
    "indented": MPS.replace("\n", "\n  "),
    "not indented": re.sub(r"(?m)^ +", "", MPS),
    "no names of sets": re.sub("    (RHS|RNG)|BND", " ", MPS),
    "comments at line ends": MPS.replace("  0.5", "  0.5  $ wide by 1").replace("ROWS", "ROWS * 3"),
    "card numbers": re.sub(r"(?m)^ .*[^X]$", lambda match: f"{match[0]:<72}00000010", MPS),
    "indented comments": MPS.replace("COLUMNS\n", "COLUMNS\n  * step 3\n  *old  GONE  1\n"),
    "many blocks": MPS.replace("COLUMNS\n", "COLUMNS\r\n" + "* \xe9\r\n" * 400_000),
    "end of a DOS file": MPS + "\x1a",
    "chosen objective": MPS.replace("ROWS", "OBJNAME\n    GAIN\nROWS\n N  OTHER"),
    "qsection": MPS.replace("QUADOBJ", "QSECTION GAIN"),
    "infinite bound": MPS.replace("MI BND       Y", "LO BND Y -1e30\n UP BND X Infinity"),
    "qmatrix": MPS.replace("QUADOBJ", "QMATRIX\n    Y         X                 -1.0"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_mps_as_people_have_it(spelling, file):
    model = jc.io.read_mps(file(SPELLINGS[spelling], "SAMPLE.MPS"))
    assert_holds(model.qp, PARTS)
    assert model[1:] == (True, ("X", "Y"), ("LIMIT", "ORDER"))


def test_load_says_that_it_negates(file):
    with pytest.warns(UserWarning, match="negated"):
        assert_holds(jc.io.load(file(MPS)), PARTS)
    assert not jc.io.read_mps(file(MPS.replace("MAX", "MIN"))).maximize


@pytest.mark.parametrize(
    ("kind", "width", "wanted"),
    [("L", -0.5, (2, 2.5)), ("G", 0.5, (2.5, 3)), ("E", 0.5, (2.5, 3)), ("E", -0.5, (2, 2.5))],
)
def test_ranges(kind, width, wanted, file):
    text = MPS.replace("L  LIMIT", f"{kind}  LIMIT").replace(" 0.5", f" {width}")
    qp = jc.io.read_mps(file(text)).qp
    assert (qp.lower[0], qp.upper[0]) == wanted


def test_tiny_entries_are_kept(file):
    qp = jc.io.read_mps(file(MPS.replace("ORDER              1.0", "ORDER 1e-15"))).qp
    assert qp.A.todense()[1, 0] == 1e-15


@pytest.mark.parametrize("name", ["name", "RHS", "bounds", "$1", "12", "X 1"])
def test_any_name_of_a_column(name, file):
    text = re.sub(r" X( {7}| *$)", f" {name:<8}", MPS)
    model = jc.io.read_mps(file(text))
    assert_holds(model.qp, PARTS)
    assert model.columns == (name, "Y")


def test_likely_slips_get_a_warning(file):
    with pytest.warns(UserWarning, match="new variables .1, such as Z"):
        assert jc.io.read_mps(file(MPS.replace("UP BND       Y", "UP BND Z"))).qp.x_upper[2] == 3
    with pytest.warns(UserWarning, match="RHS names several sets"):
        assert_holds(jc.io.read_mps(file(MPS.replace("RHS       ORDER", "B ORDER"))).qp, PARTS)


@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), kind=st.sampled_from(["definite", "linear", "dependent"]))
def test_what_highs_writes(tmp_path_factory, seed, kind):
    problem = random_problem(kind, np.random.default_rng(seed))
    problem["upper"] = np.minimum(problem["upper"], 99)  # a free row would be written as an N row
    model = highspy.HighsModel()
    lp, (m, n) = model.lp_, problem["A"].shape
    lp.num_col_, lp.num_row_, lp.col_cost_, lp.offset_ = n, m, problem["q"], 1.5
    lp.col_lower_, lp.col_upper_ = problem["x_lower"], problem["x_upper"]
    lp.row_lower_, lp.row_upper_ = problem["lower"], problem["upper"]
    for stored, matrix in ((lp.a_matrix_, problem["A"]), (model.hessian_, np.tril(problem["P"]))):
        matrix = sp.csc_array(matrix)
        stored.start_, stored.index_, stored.value_ = matrix.indptr, matrix.indices, matrix.data
    model.hessian_.dim_ = n * (kind != "linear" and problem["P"].any())
    highs, path = highspy.Highs(), tmp_path_factory.mktemp("highs") / "problem.mps"
    highs.silent(), highs.passModel(model), highs.writeModel(str(path))
    found = {"P": np.zeros((n, n))} | as_arrays(jc.io.load(path))
    chex.assert_trees_all_close(found, problem | {"offset": 1.5}, rtol=1e-9, atol=1e-9)


MATLAB = {
    "dense": mat(OSQP),
    "columns": mat(OSQP | {"n": 2, "m": 2}, oned_as="column", do_compression=True),
    "version 4": mat(OSQP, format="4"),
    "sparse": mat({k: sp.csc_array(np.atleast_2d(a)) for k, a in OSQP.items()}),
    "upper triangle": mat(OSQP | {"P": sp.triu(sp.coo_array(OSQP["P"]))}),
    "integers": mat(OSQP | {"P": np.triu(OSQP["P"]).astype("u1"), "q": OSQP["q"].astype("i2")}),
    "almost 1e20": mat(OSQP | {"u": [2.5, 9.999999999999998e19]}),
    "gzip": gzip.compress(mat(OSQP)),
    "npz": written(np.savez, **OSQP),
}


@pytest.mark.parametrize("spelling", MATLAB)
def test_the_convention_of_osqp(spelling, file):
    assert_holds(jc.io.load(file(MATLAB[spelling], "QP.MAT")), ROWS)


def test_plain_npz(file):
    swapped = {k: a.astype(">f8") for k, a in PARTS.items()}
    assert_holds(jc.io.load(file(written(np.savez_compressed, **swapped))), PARTS)
    batch = PARTS | {"q": np.ones((5, 2))}
    with pytest.warns(UserWarning, match="ignored x_ref"):
        assert_holds(jc.io.load(file(written(np.savez, **batch, x_ref=0))), batch)
    standard = written(np.savez, q=[1, 2], G=[[1, 1]], h=[3], lb=0)
    wanted = {"q": [1, 2], "A": [[1, 1]], "upper": [3], "x_lower": [0, 0]}
    assert_holds(jc.io.load(file(standard)), wanted)


MARKED = "COLUMNS\n    M  'MARKER'  'INTORG'"
HUGE = mat({"q": np.ones((3, 5))}).replace(struct.pack("2i", 3, 5), struct.pack("2i", 2**30, 2**30))
FAULTS = {
    "empty": (b"", "empty"),
    "picture": (b"\x89PNG\r\n\x1a\n\0\0", "no .npz, .mat, MPS or QPS file"),
    "lp format": ("Minimize\n obj: x\nEnd\n", "begins 'Minimize"),
    "cut mps": (MPS[:300], "no ENDATA.*truncated"),
    "cut gzip": (gzip.compress(MPS.encode())[:-20], "gzip data is truncated"),
    "cut npz": (written(np.savez, **PARTS)[:-50], "truncated"),
    "cut mat": (mat(OSQP)[:-4], "truncated"),
    "marker": (MPS.replace("COLUMNS", MARKED), "integer.*2, such as X"),
    "binary": (MPS.replace("MI BND       Y", "BV BND       X"), "integer.*1, such as X"),
    "comma": (MPS.replace("2.5", "2,5"), r"\(2,5\)"),
    "unknown row": (MPS.replace("RHS       ORDER", "RHS       OTHER"), '"OTHER".*not defined'),
    "twice": (MPS.replace("X         ORDER", "X         LIMIT"), "duplicate"),
    "negative bound": (MPS.replace("Y                  3", "X  -3"), "X has a negative upper"),
    "quadratic row": (MPS.replace("QUADOBJ", "QCMATRIX  LIMIT"), "Quadratic rows"),
    "after the end": (MPS.replace("QUADOBJ", "ENDATA\nQUADOBJ"), "follows ENDATA"),
    "other objective": (MPS.replace("ROWS", "OBJNAME\n  COST\nROWS"), "OBJNAME is COST"),
    "letters": (MPS.replace("2.5", "abc"), r"line 15: a value \(abc\) is not a number"),
    "no value": (MPS.replace("ORDER             -1.0\nRANGES", "ORDER\nRANGES"), r"line 16"),
    "whole bound": (MPS.replace("UP BND", "UI BND"), "integer.*1, such as Y"),
    "semi-continuous": (MPS.replace("UP BND", "SC BND"), "semi-continuous.*1, such as Y"),
    "other case": (MPS.replace("UP BND       Y", "UP BND       y"), '"y" is not defined.*"Y"'),
    "two bounds": (MPS.replace("MI BND       Y", "UP BND Y 4"), "duplicate upper bound"),
    "both triangles": (MPS.replace("QUADOBJ", "QUADOBJ\n Y X -1"), "one triangle"),
    "half a matrix": (MPS.replace("QUADOBJ", "QMATRIX"), "must be symmetric"),
    "late sense": (MPS + "OBJSENSE\n MIN", "follows ENDATA"),
    "late quadratic row": (MPS + "QCMATRIX LIMIT\n X X 1", "follows ENDATA"),
    "no sense": (MPS.replace("    MAX\n", ""), "not followed by MAX or MIN"),
    "ordered sets": (MPS.replace("QUADOBJ", "SOS"), "SOS is no section"),
    "npy": (written(np.save, np.ones(3)), "one array"),
    "no q": (written(np.savez, c=[1.0]), "named q.*holds c"),
    "two conventions": (written(np.savez, **PARTS, G=[[1, 1]]), "lower and G"),
    "shapes": (written(np.savez, P=np.eye(3), q=np.ones(2)), r"P must have shape"),
    "text": (written(np.savez, q=["1", "2"]), "q must hold real numbers"),
    "pickle": (written(np.savez, q=[1.0], P=None), "P is a pickled"),
    "absurd npz": (declaring((10**15,)), "q declares shape"),
    "absurd mat": (HUGE, "the limit is"),
    "absurd sparse": (mat(OSQP | {"A": sp.csc_array((10**7, 2))}), "no vector matches"),
    "hdf5": (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "-v7"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_file_gets_one_line_with_the_cause(fault, file):
    content, cause = FAULTS[fault]
    with pytest.raises(jc.io.FileError, match=rf"^\S*problem: [^\n]*{cause}[^\n]*\Z"):
        jc.io.load(file(content))


def test_a_file_that_unpacks_to_too_much(file, monkeypatch):
    monkeypatch.setattr("jaxcon.io.errors.host_capacity", lambda: 10**5)
    for content in gzip.compress(bytes(10**6)), written(np.savez_compressed, q=np.zeros(10**6)):
        with pytest.raises(jc.io.FileError, match="would take"):
            jc.io.load(file(content))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "latin-1"])
def test_names_that_begin_with_a_star_or_are_not_ascii(encoding, file):
    text = "ROWS\n N OBJ\n L C\nCOLUMNS\n Größe OBJ -1 C 1\n *Y\xa0OBJ -2 C 1\nRHS\n *B C 4\nENDATA"
    model = jc.io.read_mps(file(text.encode(encoding)))
    assert model.columns == ("Größe", "*Y") and list(model.qp.q) == [-1, -2] and model.qp.upper == 4


PAST_A_LIMIT = {
    "packed text": (lambda: gzip.compress(b"* comment\n" * 10**6) * 100, "limit is 200 times"),
    "long line": (lambda: b"NAME " + b"a" * 10**7, "a line has over"),
    "sparse vector": (lambda: mat({"q": sp.csc_array((10**8, 1))}), "the limit is 20,000,000"),
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_a_file_past_a_limit_is_refused_in_little_memory(name, file):
    content, cause = PAST_A_LIMIT[name]
    path = file(content())
    tracemalloc.start()
    with pytest.raises(jc.io.FileError, match=cause):
        jc.io.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


@settings(max_examples=60)
@given(
    content=st.sampled_from([MPS.encode(), SPELLINGS["gzip"], MATLAB["npz"]]), share=st.floats(0, 1)
)
def test_no_truncation_is_misread(tmp_path_factory, content, share):
    path = tmp_path_factory.mktemp("cut") / "problem"
    path.write_bytes(content[: int(share * (len(content) - 2))])
    with pytest.raises(jc.io.FileError):
        jc.io.load(path)
