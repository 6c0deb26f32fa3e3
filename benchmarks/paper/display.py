"""Figures, and tables in Markdown."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


@contextmanager
def panels(path: Path, x: str, *ys: str, rows: int = 1) -> Iterator[list[Any]]:
    """One panel for each label of the y axis."""
    columns = len(ys) // rows
    figure = Figure(figsize=(min(4.6 * columns, 11), 3.3 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    yield axes
    for panel, y in zip(axes, ys, strict=True):
        panel.set(xlabel=x, ylabel=y)
        panel.grid(alpha=0.3)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize=8)
    figure.savefig(path, dpi=100)


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [heading, ["---"] * len(heading), *rows]
    print("", *(f"| {' | '.join(map(str, line))} |" for line in lines), "", sep="\n", flush=True)


def pretty(formula: str) -> str:
    return formula.translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))
