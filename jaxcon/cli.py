"""The `jaxcon` command."""

import argparse
import importlib.metadata
import math
import os
import platform
import queue
import sys
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxcon import ADMM, QP, ActiveSet, InteriorPoint, Solution, SolveError, demo, solve_qp
from jaxcon.backend.deadline import Deadline
from jaxcon.backend.versions import JAXLIB, enable_x64
from jaxcon.io import files
from jaxcon.kernels.library import use_on

_METHODS: dict[str, Any] = {"active-set": ActiveSet, "interior-point": InteriorPoint, "admm": ADMM}
_SOLVED, _NOT_SOLVED, _BAD_INPUT, _INTERRUPTED = 0, 1, 2, 130
_BY_HAND = "it was interrupted"
_SMALL, _QUIET_SECONDS = 500, 2  # variables, and how long a solve runs before its bar shows


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", category=UserWarning, module="jaxcon")
            warnings.showwarning = lambda message, *_: _say(f"note: {message}")
            options.run(options)
    except SolveError as error:
        _say(str(error))
        return _NOT_SOLVED
    except OSError as error:
        _say(f"{error.filename}: {error.strerror}." if error.filename else str(error))
        return _BAD_INPUT
    except (ValueError, MemoryError, ImportError) as error:
        _say(str(error))
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    return _SOLVED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxcon", description="Constrained solvers for JAX.")
    parser.add_argument("--version", action="version", version=f"jaxcon {_version()}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    solve = commands.add_parser(
        "solve",
        help="solve the QP, LP or batch in a file",
        description="Solve the QP, LP or batch in a file, and print a summary.",
        epilog="The exit code is 0 if all was solved, 1 if a problem was not, and 2 for bad input.",
    )
    solve.set_defaults(run=_solve)
    add = solve.add_argument
    add("file", type=Path, help=".npz, .mat, MPS or QPS, perhaps gzipped")
    add("-o", "--output", type=Path, metavar="FILE", help="write the solution to this .npz file")
    add("--method", choices=list(_METHODS), help="by default it is chosen from the size")
    add("--tol", type=float, help="by default 1e-8 in float64 and 1e-4 in float32")
    add("--max-steps", type=int, metavar="N", help="the most steps for one problem")
    add("--dtype", choices=["float32", "float64"], help="by default that of the file")
    add("--time-limit", type=_seconds, metavar="SECONDS", help="then give the best point so far")
    add("--progress", action="store_true", help="show a progress bar, also off a terminal")

    show = commands.add_parser("demo", help="solve 4,096 control problems as one batch")
    show.set_defaults(run=lambda options: demo.main())
    info = commands.add_parser("info", help="show versions, devices and the kernels in use")
    info.set_defaults(run=_info)
    return parser


def _info(_: argparse.Namespace) -> None:
    lines = {"jaxcon": _version(), "python": platform.python_version(), "jax": jax.__version__}
    lines["jaxlib"] = ".".join(map(str, JAXLIB))
    lines["devices"] = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    with warnings.catch_warnings(action="ignore"):  # the lines say as much
        for name, use in (("cpu", use_on("cpu")), ("gpu", use_on("cuda"))):
            lines[f"{name} kernel"] = f"{'on, ' if use.is_on else 'off: '}{use.detail}"
    for name, text in lines.items():
        print(f"{name:<12}{text}")


def _solve(options: argparse.Namespace) -> None:
    if options.output:
        files.check_writable(options.output)
        if options.output.exists() and options.output.samefile(options.file):
            raise ValueError(f"{options.output}: the solution would overwrite the problem.")
    with enable_x64(True):
        model = files.read(options.file, options.dtype)
        if isinstance(model, Solution):
            raise ValueError(f"{options.file}: this is a solution, not a problem.")
        qp, method = model.qp, options.method and _METHODS[options.method]()
        count = math.prod(qp.batch_shape)
        print(
            f"{options.file}: {f'{count:,} problems, each to ' if qp.batch_shape else ''}"
            f"{'maximize' if model.maximize else 'minimize'} with n = {qp.n:,} and m = {qp.m:,}, "
            f"in {qp.dtype}",
            flush=True,
        )
    found, ending = _watched(qp, method, options)
    if model.maximize:
        found = found.replace(objective=0 - found.objective)
    if options.output:  # first, so that a closed pipe cannot lose it
        files.save(options.output, found)
    print(found, flush=True)
    if ending and not found.ok.all():
        _say(f"{ending}, so this is the best point so far.")
    if ending == _BY_HAND:
        raise KeyboardInterrupt
    found.check()


def _watched(qp: QP, method: Any, options: argparse.Namespace) -> tuple[Solution, str]:
    """The solution, and what ended the solve early, if anything did.

    The solve has a thread of its own, as only the main one hears Ctrl-C.
    """
    seconds, shown = options.time_limit or math.inf, options.progress
    drawing: Any = {} if shown else {"disable": not sys.stderr.isatty(), "delay": _QUIET_SECONDS}
    deadline = Deadline("solve_qp", seconds, **drawing)
    # Watching rules out the kernel.
    progress: Any = (shown or seconds < math.inf or qp.n > _SMALL) and deadline
    outcome: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def work() -> None:
        try:
            with enable_x64(True):
                found = solve_qp(qp, method, options.tol, options.max_steps, progress=progress)
                outcome.put(jax.device_get(found))
        except Exception as error:
            outcome.put(error)

    threading.Thread(target=work, daemon=True).start()
    found, ending = None, ""
    while found is None:
        try:
            found = outcome.get()
        except KeyboardInterrupt:
            if ending or not deadline.has_begun:
                os._exit(_INTERRUPTED)  # Python's own exit would crash a thread that is in XLA
            deadline.stop()
            ending = _BY_HAND
    if isinstance(found, Exception):
        raise found
    return found, ending or "the time ran out" * deadline.has_stopped


def _seconds(text: str) -> float:
    if not float(text) > 0:
        raise argparse.ArgumentTypeError(f"it must be positive, got {text}")
    return float(text)


def _version() -> str:
    try:
        return importlib.metadata.version("jaxcon")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _say(message: str) -> None:
    print(f"jaxcon: {message}", file=sys.stderr)
