"""What `save` writes comes back whole, today and from files of earlier versions."""

import json
import os
from pathlib import Path
from typing import NamedTuple

import chex
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import jaxcon as jc
from jaxcon.backend.batching import over_batch
from jaxcon.backend.versions import enable_x64
from jaxcon.linalg.operators import dense, ranks
from tests.io.samples import PARTS, as_arrays, assert_holds, stored_values

pytestmark = pytest.mark.x64

NAMES = pytest.mark.parametrize("name", ["batch", "operators", "solution"])


def assert_same(found, wanted):
    chex.assert_trees_all_equal_shapes_and_dtypes(found, wanted)
    chex.assert_trees_all_equal(*jax.tree.map(lambda a: a.astype(float), (found, wanted)))


def rewritten(path, change):
    arrays = dict(np.load(path))
    header = json.loads(arrays["jaxcon"].item())
    change(header, arrays)
    np.savez(path, **arrays | {"jaxcon": json.dumps(header)})
    return path


@NAMES
def test_round_trip(name, tmp_path):
    jc.io.save(tmp_path / "any name", stored_values()[name])
    assert_same(jc.io.load(tmp_path / "any name"), stored_values()[name])
    assert os.listdir(tmp_path) == ["any name"]


@pytest.mark.parametrize("name", ["soft", "slack"])
def test_version_2_still_opens_and_is_used_only_where_needed(name, tmp_path):
    found = jc.io.load(Path(__file__).parent / "stored" / f"{name}_v2.npz")
    assert_same(found, stored_values()[name])
    for version, value in [(2, found), (1, stored_values()["batch"])]:
        jc.io.save(tmp_path / "a.npz", value)
        assert json.loads(np.load(tmp_path / "a.npz")["jaxcon"].item())["version"] == version


def test_factors_have_version_4(tmp_path):
    found = jc.io.load(Path(__file__).parent / "stored" / "factored_v4.npz")
    assert_same(found, stored_values()["factored"])
    assert found.status_name == "MAX_RANK" and found.x.entries(2, 1) == 4 * 2 + 2 * 5 * 3
    jc.io.save(tmp_path / "a.npz", found)
    assert json.loads(np.load(tmp_path / "a.npz")["jaxcon"].item())["version"] == 4


@NAMES
def test_version_1_still_opens(name):
    """Never write these files again: a new version of the format adds its own."""
    found = jc.io.load(Path(__file__).parent / "stored" / f"{name}_v1.npz")
    assert_same(found, stored_values()[name])


@pytest.mark.parametrize("version", [1, 3])
def test_a_stored_refusal_still_names_its_cause(version, tmp_path):
    found = jc.io.load(Path(__file__).parent / "stored" / f"refused_v{version}.npz")
    jc.io.save(tmp_path / "again", found)
    for solution in found, jc.io.load(tmp_path / "again"):
        assert solution.ok.tolist() == [False, True, False]
        with pytest.raises(jc.SolveError, match=r"at 0: q holds a NaN.*\n.*at 2: x_lower and"):
            solution.check()


@settings(max_examples=4)
@given(seed=st.integers(0, 2**32), density=st.sampled_from([0, 0.02, 0.9]))
def test_sparse_matrices(tmp_path_factory, seed, density):
    path, rng = tmp_path_factory.mktemp("sparse") / "qp.npz", np.random.default_rng(seed)
    A = sp.random_array((7, 40), density=density, rng=rng)
    parts = {"P": A.T @ A, "q": rng.random(40), "A": A, "upper": rng.random(7)}
    jc.io.save(path, jc.QP(**parts))
    assert_holds(jc.io.load(path), {k: a.toarray() if k in "PA" else a for k, a in parts.items()})


def test_a_batch_of_sparse_matrices(tmp_path):
    A = np.array([[[1.0, 0], [0, 2]], [[0, 3], [0, 0]]])
    jc.io.save(tmp_path / "a", jc.QP(None, np.ones(2), A=BCOO.fromdense(A, n_batch=1), upper=1))
    found = jc.io.load(tmp_path / "a")
    assert found.batch_shape == (2,)
    np.testing.assert_array_equal(over_batch(dense, (found.A,), (ranks(found.A),)), A)


def test_float64_is_never_rounded_in_silence(tmp_path):
    jc.io.save(tmp_path / "qp", jc.QP(**PARTS))
    jc.io.save(tmp_path / "solution", stored_values()["solution"])
    assert jc.io.load(tmp_path / "qp", "float32").dtype == np.float32
    with enable_x64(False):
        assert jc.io.load(tmp_path / "solution").gap.dtype == np.float64
        with pytest.warns(UserWarning, match="rounded to float32"):
            assert jc.io.load(tmp_path / "qp").dtype == np.float32
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jc.io.load(tmp_path / "qp", "float64")
    with pytest.raises(ValueError, match="dtype must be"):
        jc.io.load(tmp_path / "qp", "int32")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    jc.io.save(tmp_path / "qp.npz", jc.QP(**PARTS))
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="no space"):
        jc.io.save(tmp_path / "qp.npz", jc.QP(None, [1.0]))
    assert os.listdir(tmp_path) == ["qp.npz"]
    assert_holds(jc.io.load(tmp_path / "qp.npz"), as_arrays(jc.QP(**PARTS)))


def test_what_cannot_be_saved(tmp_path):
    class Pair(NamedTuple):
        a: float

    solution, path = stored_values()["solution"], tmp_path / "a"
    for value, message in [
        (PARTS, "a QP or a Solution"),
        (jc.QP(lambda x: 2 * x, np.ones(2)), "P is a function"),
        (solution.replace(aux=[Pair(1.0)]), "aux.0 is a Pair"),
        (solution.replace(aux=jax.random.key(0)), "aux is a"),
    ]:
        with pytest.raises(TypeError, match=message):
            jc.io.save(path, value)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda qp: jc.io.save(path, qp))(jc.QP(**PARTS))
    with pytest.raises(OSError, match="no such folder"):
        jc.io.save(tmp_path / "missing" / "a", solution)
    assert not os.listdir(tmp_path)


def above(header):
    return header["fields"]["A"]["parts"]["above"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, arrays: header.update(version=5), "version 5.*upgrade"),
        (lambda header, arrays: header["fields"].update(cone=None), "unknown field cone"),
        (lambda header, arrays: arrays.pop("q"), "do not match"),
        (lambda header, arrays: above(header).update(shape=[10**12, 3]), "no vector matches"),
        (lambda header, arrays: arrays["A.above.columns"].fill(3), "indices of A"),
    ],
)
def test_a_file_that_is_not_as_saved(change, message, tmp_path):
    jc.io.save(tmp_path / "a.npz", stored_values()["operators"])
    with pytest.raises(jc.io.FileError, match=message):
        jc.io.load(rewritten(tmp_path / "a.npz", change))
