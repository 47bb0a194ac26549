"""The kernel's source as a program under a sanitizer, in place of the library."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

from tests.platforms import afresh

HERE = Path(__file__).parent
SOURCE = HERE.parents[1] / "jaxcon" / "kernels"
TYPES = {"float32": 1, "float64": 2, "int32": 3, "bool": 4}  # as in qp/batch.h


def build(folder, sanitizers, *flags, source=SOURCE):
    if not shutil.which("g++"):
        pytest.skip("there is no g++")
    command = ["g++", "-std=c++17", "-O1", "-pthread", f"-I{source}", *flags]
    command += [f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all"]
    subprocess.run([*command, HERE / "program.cc", "-o", folder / "program"], check=True)
    return folder / "program"


def call(program, sizes, types, *inputs):
    def header(a):
        return np.array([TYPES[a.dtype.name], a.ndim, *a.shape, a.size * a.dtype.itemsize])

    parts = [np.array([*sizes, len(types)], np.int64)]
    parts += [part for a in inputs for part in (header(a), np.asarray(a))]
    data = b"".join(part.tobytes() for part in [*parts, *map(header, types)])
    # The thread sanitizer of older compilers needs addresses that are not random.
    command, options = ["setarch", "-R", program], {"TSAN_OPTIONS": "halt_on_error=1"}
    done = subprocess.run(
        command, input=data, capture_output=True, env=os.environ | options, timeout=600
    )
    assert done.returncode == 0, done.stderr.decode()
    ends = np.cumsum([header(a)[-1] for a in types])
    pieces = np.split(np.frombuffer(done.stdout, np.uint8), ends[:-1])
    return [piece.view(a.dtype).reshape(a.shape) for piece, a in zip(pieces, types, strict=True)]


@contextlib.contextmanager
def running(program):
    """A context in which the program takes every call of the kernel. It gives the list of calls."""
    calls = []

    def ffi_call(_, types):
        def run(*inputs, sizes):
            def on_host(*inputs):
                calls.append(sizes)
                return call(program, sizes, types, *inputs)

            return jax.pure_callback(on_host, types, *inputs)

        return run

    with afresh(mock.patch("jax.ffi.ffi_call", ffi_call)):
        yield calls
