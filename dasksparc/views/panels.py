"""What the panels' JSON has in common."""

import math
from collections.abc import Iterable
from typing import Any

Json = dict[str, Any]
BLUE, ORANGE = "#1f6fb5", "#d9730d"
TASKS = {"run": "ground states", "relax": "relaxation", "md": "dynamics", "vibrations": "vibrations",
         "polarizability": "polarizability", "neb": "reaction path"}


def empty(why: str) -> Json:
    return {"models": None, "legend": [("", "", why)]}


def data_of(**columns: Iterable[Any]) -> Json:
    """JSON has no NaN; the page reads null as a gap in a line."""
    return {"data": {name: [None if isinstance(x, float) and not math.isfinite(x) else x for x in column]
                     for name, column in columns.items()}}
