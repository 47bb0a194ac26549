"""Every public name has a docstring that names its arguments, and an example that runs."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import jaxcon as jc
from jaxcon.backend.versions import enable_x64

MODULES = [jc, jc.sets, jc.objectives, jc.prox, jc.optim, jc.io, jc.plot, jc.cvxpy]
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
PUBLIC |= {
    "jaxcon.Solution.empty": jc.Solution.empty,
    "jaxcon.QP.from_standard": jc.QP.from_standard,
}


def arguments(value):
    if inspect.ismodule(value) or value in (jc.Status, jc.SolveError, jc.io.FileError):
        return []
    return list(inspect.signature(value).parameters)


def test_each_docstring_names_the_arguments_and_the_result_and_has_an_example():
    for name, value in PUBLIC.items():
        text = value.__doc__
        assert ">>> " in text, name
        assert set(arguments(value)) <= set(re.findall(r"(?m)^ +\**(\w+): ", text)), name
        if inspect.isfunction(value) and value is not jc.io.save:
            assert "Returns:" in text, name


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_example(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    with enable_x64(False):
        failed, attempted = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert attempted and not failed
