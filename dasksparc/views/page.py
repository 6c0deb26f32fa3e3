"""The one page, as served or as a file that needs nothing else."""

import hashlib
import html
import json
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import Any

from dasksparc.errors import DaskSparcError
from dasksparc.pseudo.cache import cache_folder, write_to_cache
from dasksparc.views.frame import frame, phase_totals
from dasksparc.views.held import held_content
from dasksparc.views.history import BaseHistory

HERE = Path(__file__).parent


def bokeh_script() -> Path:
    """BokehJS, found without importing bokeh."""
    spec = find_spec("bokeh")
    if spec is None or spec.origin is None:
        raise DaskSparcError("The plots need bokeh, which is not installed here. Install it with: pip install bokeh")
    return Path(spec.origin).parent / "server" / "static" / "js" / "bokeh.min.js"


@cache
def figures() -> dict[str, Any]:
    """Importing bokeh and building them holds the GIL for about a second, so they are kept in the user's cache."""
    sources = bokeh_script(), HERE / "figures.py", HERE / "frame.py", HERE / "panels.py"
    key = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]
    path = cache_folder() / "page" / f"figures-{key}.json"
    with suppress(OSError, ValueError):
        return json.loads(path.read_bytes())
    from dasksparc.views.figures import documents

    text = json.dumps(documents())
    write_to_cache(path, text.encode())
    return json.loads(text)


def live_page(links: Sequence[str], ends_with_run: bool) -> str:
    """It asks its server for frames. `links` are Dask's pages beside it. The server may end with its run."""
    stamp = int(bokeh_script().stat().st_mtime)  # lets a browser keep the script until bokeh is updated
    script = f'<script src="scf/bokeh.js?v={stamp}"></script>'
    return _page("SCF", script, {"links": links, "ends_with_run": ends_with_run})


def still_page(
    past: BaseHistory, only: str | None = None, view: dict[str, Any] | None = None,
    seconds: dict[str, float] | None = None, remark: str = "",
) -> str:
    """With its frame and BokehJS inside.

    `only` names the one panel to show, and `view` the plane and the surface to start with. `seconds` are the whole
    run's, by phase, for a history that does not have each iteration's.
    """
    content: dict[str, Any] = {"only": only, "view": view}
    run = frame(past, only)
    if seconds and "phases" in run["panels"]:
        run["panels"]["phases"] = phase_totals(seconds)
    if not past.outcome:
        run["status"] = "still running, NOT CONVERGED"
    content["held"] = held_content(past, run, only)
    content["frame"] = {"runs": [], "remark": remark, "run": {"id": "", **run}}
    script = f"<script>{bokeh_script().read_text('utf-8')}</script>"
    return _page(f"{run['title']}: {run['status']}", script, content)


def _page(title: str, bokeh: str, content: dict[str, Any]) -> str:
    def asset(name: str) -> str:
        return (HERE / "assets" / name).read_text("utf-8")

    data = json.dumps(content | {"figures": figures()}).replace("<", "\\u003c")  # no title can end the element
    return Template(asset("page.html")).substitute(
        title=html.escape(title), style=asset("page.css"), bokeh=bokeh, content=data,
        script="".join(map(asset, ("structure.js", "table.js", "page.js"))),
    )
