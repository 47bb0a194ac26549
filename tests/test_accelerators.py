"""What can be checked of GPUs and TPUs without one. `core/test_batching.py` runs their path."""

import re

import jax
import numpy as np
import pytest

import jaxcon as jc


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(("method", "n"), [(None, 8), (None, 70), (jc.ADMM(), 8)], ids=str)
def test_lowered_code(platform, method, n):
    shapes = {"P": (300, n, n), "q": (300, n), "A": (2, n), "upper": (2,), "x_lower": (n,)}
    data = {key: jax.ShapeDtypeStruct(shape, np.float32) for key, shape in shapes.items()}
    solve = jax.jit(lambda data: jc.solve_qp(jc.QP(**data), method))
    code = jax.export.export(solve, platforms=[platform])(data).mlir_module()

    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", code)
    assert not re.search(r"[<x]f64>", code)  # although 64 bits are enabled
    products = re.findall(r"stablehlo\.dot_general.*", code)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "stablehlo.sort" not in code  # the queue of chunks is for CPUs only
