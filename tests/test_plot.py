"""What the pictures show, read back from their axes."""

import sys

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxcon as jc
from jaxcon.core.solution import History
from jaxcon.qp.setup.prepared import empty_solution

GAPS = np.array([np.inf, 1, 0.1, 0, np.nan])
PATH = np.array([[0, 0], [0.5, 0], [0.5, 0.25], [0.5, 0.5], [np.nan, np.nan]])
BARE = empty_solution(2, 1, float)
RUN = BARE.replace(steps=np.array(3), history=History(-GAPS, GAPS, GAPS, PATH))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_history_leaves_out_infinities_and_draws_zero_lowest():
    ax = jc.plot.history(RUN, "gap")
    assert ax.get_yscale() == "log"
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 1], [2, 0.1], [3, 0.01]])
    ax = jc.plot.history(RUN, "objective")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, -1], [2, -0.1], [3, 0]])


def test_a_run_that_ends_exactly_ends_below_an_unsolved_one():
    slow = np.array([np.inf, 1e-2, 1e-3, 1e-4, 1e-5])
    unsolved = BARE.replace(steps=np.array(4), history=History(slow, slow, slow, None))
    solved, other = jc.plot.history({"solved": RUN, "unsolved": unsolved}).lines
    assert solved.get_xdata()[-1] == 3 and solved.get_ydata()[-1] < other.get_ydata()[-1]


def test_history_of_a_batch_and_of_a_loop():
    pair = jax.tree.map(lambda a: np.stack([a, a]), RUN)
    loop = [BARE.replace(steps=np.array(25 * i), gap=np.array(0.5**i)) for i in range(3)]
    ax = jc.plot.history({"batch": pair, "loop": loop}, "gap")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["batch", "loop"]
    first, second, third = ax.lines
    assert first.get_color() == second.get_color() != third.get_color()
    np.testing.assert_array_equal(third.get_xydata(), [[0, 1], [25, 0.5], [50, 0.25]])


def test_iterates_over_a_bounded_set():
    ax = jc.plot.iterates(RUN, jc.sets.L1Ball(2.0), lambda x: x @ x)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), PATH[:4])
    assert set(map(tuple, ax.patches[0].get_xy())) == {(2, 0), (0, 2), (-2, 0), (0, -2)}
    assert ax.get_xlim()[0] < -2 and len(ax.collections) == 1


def test_iterates_over_an_unbounded_set():
    ax = jc.plot.iterates(RUN, jc.sets.Halfspace(np.ones(2), 1.0))
    (shaded,) = ax.collections[0].get_paths()
    assert shaded.contains_point((0.2, 0.2)) and not shaded.contains_point((0.55, 0.55))


def test_batch():
    ax = jc.plot.batch(BARE.replace(status=np.array([0, 0, 0, 3]), steps=np.array([2, 2, 4, 4])))
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["SOLVED: 3", "INFEASIBLE: 1"]
    assert [list(bars.datavalues) for bars in ax.containers] == [[2, 0, 1], [0, 0, 1]]


def test_mistakes_are_named(monkeypatch):
    with pytest.raises(ValueError, match="history=True"):
        jc.plot.history(BARE)
    with pytest.raises(ValueError, match="history='x'"):
        jc.plot.iterates(BARE)
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        jc.plot.iterates([BARE.replace(x=np.ones(3))])
    with pytest.raises(TypeError, match="must be a Solution"):
        jc.plot.history(GAPS)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jc.plot.history(RUN)
