"""Pages and tables as a notebook shows them."""

import html
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dasksparc.events import Finished, ListStarted, RowFinished
from dasksparc.views.history import ListHistory
from dasksparc.views.page import still_page
from dasksparc.views.table import headings, texts


@dataclass(frozen=True, repr=False)
class Plot:
    """Shows itself in a notebook. It carries BokehJS, so it needs no network and no extension."""

    html: str
    height: int  # pixels
    width: int  # at most

    def save(self, path: str | os.PathLike[str]) -> None:
        Path(path).write_text(self.html, encoding="utf-8")

    def _repr_html_(self) -> str:
        return (f'<div><iframe srcdoc="{html.escape(self.html)}" sandbox="allow-scripts" title="dasksparc plots" '
                f'style="width: 100%; max-width: {self.width}px; height: {self.height}px; border: 0"></iframe></div>')

    def __repr__(self) -> str:
        return "<Plot: a notebook shows it, and .save('plot.html') writes it for a browser>"


def table_plot(task: str, rows: list[dict[str, Any]], result: Callable[[int], dict[str, Any]]) -> Plot:
    """`result` gives a row's JSON."""
    history = ListHistory(ListStarted(task, tuple(row["input"] for row in rows)))
    history.stored = result
    for index, row in enumerate(rows):
        history.add(RowFinished(index, row))
    history.add(Finished("converged" if all(row["converged"] for row in rows) else "not converged"))
    return Plot(still_page(history), 620, 1400)


def table_summary(title: str, rows: list[dict[str, Any]]) -> str:
    names = headings(rows)
    lines = [[*names.values(), ""], *([*texts(row, names), row["failure"] or ""] for row in rows)]
    return f"<div><p>{html.escape(title)}</p>{html_table(lines)}</div>"


def html_table(rows: list) -> str:
    def cell(text: str, tag: str, side: str) -> str:
        return f'<{tag} style="padding: 2px 10px; text-align: {side}">{html.escape(text)}</{tag}>'

    lines = (cell(name, "th", "left") + "".join(cell(text, "td", "right") for text in rest) for name, *rest in rows)
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"
