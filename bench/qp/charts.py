"""The benchmarks' pictures."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

DPI = 90


def race(file: str, title: str, ratios: Mapping[str, Mapping[str, float]]) -> None:
    """For each way to time the native solvers, a bar for each workload from their speed to ours."""
    figure, axes = _figure(1, len(ratios), (9, 3.4))
    everything = [value for found in ratios.values() for value in found.values()]
    for ax, (label, found) in zip(axes, ratios.items(), strict=True):
        values = np.array(list(found.values()))
        bars = ax.barh(list(found), values - 1, left=1, color=np.where(values >= 1, "C0", "C3"))
        ax.bar_label(bars, [f"{value:.2f}x" for value in values], padding=3)
        _ratio_axis(ax, "x", min(min(everything) / 2.2, 1), max(everything) * 2.2)
        ax.set(title=label)
    axes[0].invert_yaxis()
    label = f"jaxcon's speed over that of the faster of DAQP and Moreau; {title}"
    figure.supxlabel(label, fontsize="medium")
    figure.savefig(file, dpi=DPI)


def sweep(
    file: str,
    title: str,
    shapes: Callable[[bool], Any],
    batches: Callable[[bool], Any],
    ratios: Mapping[Any, Mapping[str, float]],
) -> None:
    """The ratios against n (top) and the batch size (bottom), for each dtype and sharing."""
    figure, axes = _figure(2, 4, (11, 5.6))
    values = [value for case in ratios.values() for value in case.values()]
    kinds = itertools.product((False, True), ("float32", "float64"))
    for (top, bottom), (shared, dtype) in zip(axes.T, kinds, strict=True):
        for line in shapes(shared):
            label = f"m = {line[0].m / line[0].n:g}n"
            top.plot([c.n for c in line], [ratios[c][dtype] for c in line], ".-", label=label)
        for i, line in enumerate(batches(shared)):
            sizes, found = [c.size for c in line], [ratios[c][dtype] for c in line]
            bottom.plot(sizes, found, ".-", color=f"C{i + 3}", label=f"n = {line[0].n}")
        top.set(title=f"{dtype}, {'shared' if shared else 'own'} P and A", xlabel="n", xscale="log")
        top.set_xticks([2, 8, 32, 128], ["2", "8", "32", "128"])
        bottom.set(xlabel="problems in the batch", xscale="log")
    for row in axes:
        row[2].legend(frameon=False, ncols=2, loc="lower center", columnspacing=1)
        for ax in row:
            _ratio_axis(ax, "y", min(values) / 1.2, max(values) * 1.2)
    figure.suptitle(title)
    figure.supylabel("speed over the faster native solver's C code", fontsize="medium")
    figure.savefig(file, dpi=DPI)


def _figure(rows: int, columns: int, size: tuple[float, float]) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns, sharey="row")


def _ratio_axis(ax: Any, name: str, low: float, high: float) -> None:
    ticks = [t for t in (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50) if low <= t <= high]
    ax.set(**{f"{name}scale": "log", f"{name}lim": (low, high)})
    getattr(ax, f"{name}axis").set_ticks(ticks, [f"{t:g}x" for t in ticks])
    (ax.axvline if name == "x" else ax.axhline)(1, color="0.3", linewidth=0.8)
    ax.minorticks_off()
    ax.spines[["top", "right"]].set_visible(False)
