"""Run notebooks from top to bottom. With --save, keep their new outputs."""

import argparse
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent
PATIENCE = 600  # seconds for one cell
WIDGET = "application/vnd.jupyter.widget-view+json"


def run(path: Path, save: bool) -> None:
    notebook, began = nbformat.read(path, as_version=4), time.perf_counter()
    options = {"timeout": PATIENCE, "record_timing": False, "store_widget_state": False}
    NotebookClient(notebook, resources={"metadata": {"path": HERE}}, **options).execute()
    print(f"{path.name} ran in {time.perf_counter() - began:.0f} s", flush=True)
    if save:
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            cell.outputs = [output for output in cell.outputs if _lasts(output)]
        nbformat.write(notebook, path)


def _lasts(output: dict) -> bool:
    """Progress bars are dead without their kernel, and warnings are about one machine."""
    return WIDGET not in output.get("data", {}) and output.get("name") != "stderr"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(HERE.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    for path in arguments.notebooks:
        run(path, arguments.save)
