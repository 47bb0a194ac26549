"""Check jaxcon on the device that JAX has, and time it there. With none, run small on the CPU."""

import argparse
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
# Each part's share of the time. A check's cases are spread over processes, as they mostly compile.
CHECKS = {"kernel": 2, "solvers": 6, "sets": 3, "optimizers": 1}
TIMINGS = {"qp": 3, "steps": 4, "projections": 1, "training": 1}
PARTS = CHECKS | TIMINGS
MOST_PROCESSES = 16


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench device", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--only", default="", metavar="REGEX", help="the cases to run, by name")
    parser.add_argument("--minutes", type=float, default=8, help="for all, with the build")
    options = parser.parse_args(arguments)
    end = time.monotonic() + 60 * options.minutes - 5
    options.out.mkdir(parents=True, exist_ok=True)
    results, report = options.out.resolve() / "results.jsonl", options.out / "report.md"
    results.write_text("")
    passed = True
    with tempfile.TemporaryDirectory() as site, (options.out / "log.txt").open("w") as log:
        report.write_text(_build(site, log, (end - time.monotonic()) / 3))
        for i, part in enumerate(options.parts):
            # A part may take up to twice its share, and what it leaves goes to the later ones.
            share = PARTS[part] / sum(PARTS[later] for later in options.parts[i:])
            seconds = (end - time.monotonic()) * min(2 * share, 1)
            began = time.monotonic()
            _run(part, options.only, results, site, log, seconds)
            text, ok = _section(part, _rows(results, part), time.monotonic() - began)
            passed &= ok
            print(text, flush=True)
            with report.open("a") as file:
                print(text, file=file)
    sys.exit(0 if passed else f"Some cases failed or gave no result; see {options.out}/log.txt.")


def _build(site: str, log: Any, seconds: float) -> str:
    """Build this checkout into `site`, offline. Without the tools, jaxcon is as installed."""
    if not importlib.util.find_spec("scikit_build_core"):
        return "jaxcon is as installed.\n\n"
    began, flags = (
        time.monotonic(),
        ["--no-build-isolation", "--no-deps", "--no-index", "--verbose"],
    )
    command = [sys.executable, "-m", "pip", "install", *flags, "--target", site, str(ROOT)]
    environment = ({} if shutil.which("nvidia-smi") else {"JAXCON_CUDA": "OFF"}) | os.environ
    subprocess.run(command, env=environment, stdout=log, stderr=log, timeout=seconds, check=True)
    return f"jaxcon was built in {time.monotonic() - began:.0f} s.\n\n"


def _run(part: str, only: str, results: Path, site: str, log: Any, seconds: float) -> None:
    count = min(os.cpu_count() or 1, MOST_PROCESSES, 6 * CHECKS[part]) if part in CHECKS else 1
    environment = (
        {"JAXCON_GPU_KERNEL": "1"} | os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    )
    # The checkout comes last, as its own jaxcon has no kernels.
    start = f"import sys; sys.path = [{site!r}, *sys.path, {str(ROOT)!r}]"
    start += "; from bench.device.worker import main; main(*sys.argv[1:])"

    def one_process(index: int) -> None:
        given = [part, only, str(index), str(count), str(results)]
        command = [sys.executable, "-P", "-c", start, *given]
        try:
            subprocess.run(command, env=environment, stdout=log, stderr=log, timeout=seconds)
        except subprocess.TimeoutExpired:
            print(f"{part} ran out of its {seconds:.0f} s.", file=log, flush=True)

    with ThreadPoolExecutor(count) as pool:
        list(pool.map(one_process, range(count)))


def _rows(results: Path, part: str) -> list[dict[str, Any]]:
    rows = map(json.loads, results.read_text().splitlines())
    return [row for row in rows if row.pop("part") == part]


def _section(part: str, rows: list[dict[str, Any]], seconds: float) -> tuple[str, bool]:
    """A part's table, and whether each of its cases ended well."""
    plan = next((row for row in rows if "cases" in row), None)
    if plan is None:
        return f"## {part}\n\nIt did not start.\n", False
    found = {row["case"]: row for row in rows if "case" in row}
    table = [found.get(name, {"case": name, "fault": "no result"}) for name in plan["cases"]]
    columns = list(dict.fromkeys(key for row in table for key in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(key, "")) for key in columns] for row in table]
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    heading = f"## {part}\n\n{plan['machine']}; {seconds:.0f} s"
    return f"{heading}\n\n{text}\n", not any("fault" in row for row in table)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
