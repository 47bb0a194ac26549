"""These tests have an environment of their own, and run with `--confcutdir tests/counts`."""

import importlib.util
import sys

from bench.counts.compilers import keep_offline

if "jax" in sys.modules or not importlib.util.find_spec("jax_cuda13_plugin"):
    collect_ignore_glob = ["test_*.py"]
else:
    keep_offline()
