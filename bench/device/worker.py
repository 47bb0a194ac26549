"""One process of one part. It writes each case's row as that ends, so a crash loses no other.

A part is a module with `cases()`, a dict of functions. Each of those compiles, and returns a
function that measures and gives the row. So compiling can use all cores, and timing has them alone.
"""

import importlib
import json
import os
import re
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from bench.timing import describe

Row = dict[str, Any]
Case = Callable[[], Callable[[], Row]]


def main(part: str, only: str, index: str, count: str, results: str) -> None:
    def write(row: Row) -> None:
        with open(results, "a") as file:
            file.write(json.dumps({"part": part} | row) + "\n")

    every: dict[str, Case] = importlib.import_module(f"bench.device.{part}").cases()
    names = [name for name in every if re.search(only, name)]
    write({"machine": describe(), "cases": names})
    own = names[int(index) :: int(count)]
    compiled: Any = (every[name] for name in own)
    if count == "1":
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            compiled = [pool.submit(every[name]).result for name in own]
    for name, measure in zip(own, compiled, strict=True):
        try:
            row = measure()()
        except Exception as error:
            traceback.print_exc()
            row = {"fault": f"{type(error).__name__}: {str(error).splitlines()[0][:120]}"}
        write({"case": name} | row)
