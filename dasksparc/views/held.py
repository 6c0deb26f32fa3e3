"""What a page needs in order to work with no server: a report's, and a live page's once its run has ended."""

from dasksparc.views.field import encoded
from dasksparc.views.frame import row_frame
from dasksparc.views.history import BaseHistory, History, ListHistory
from dasksparc.views.panels import Json
from dasksparc.views.structure import volume

MOST_ROWS = 300  # of a list, whose results are held


def held_content(past: BaseHistory, run: Json, only: str | None = None) -> Json:
    """For the frame `run`, whose field is changed to the one that is held."""
    held: Json = {"volumes": [], "surfaces": {}, "rows": {}}
    if isinstance(past, History) and past.field and run["plane"] and only in (None, "density"):
        field = past.field.thinned()
        run["field"] |= field.outline
        held["volumes"] = [encoded(field.whole(spin)) for spin in (False, True)[: len(field.values)]]
    else:
        run["field"] = None
    if isinstance(past, History) and run["structure"]:
        held["surfaces"] = {name: volume(past, name) for name in run["structure"]["surfaces"]}
    if isinstance(past, ListHistory):
        held["rows"] = {index: row_frame(past, index) for index in range(min(len(past.rows), MOST_ROWS))}
    return held
