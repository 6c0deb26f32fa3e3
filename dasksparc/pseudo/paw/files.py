"""A PAW data set as JSON. Its keys are the fields of `Pseudopotential` and of `Augmentation`."""

import json
import re
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from dasksparc.pseudo.paw.augmentation import Augmentation
from dasksparc.pseudo.paw.mesh import SHELL_POINTS, SphereMesh
from dasksparc.pseudo.potential import Projector, Pseudopotential
from dasksparc.pseudo.tables import damaged

FORMAT = "dasksparc PAW 1"
FOLDER = Path(__file__).with_name("data")
DIGITS = 10


def is_paw(text: str) -> bool:
    return FORMAT in text[:100]


def parse_paw(text: str, name: str, source: bytes) -> Pseudopotential:
    try:
        table: dict[str, Any] = {key: np.array(value) if isinstance(value, list) else value
                                 for key, value in json.loads(text).items()}
        table["mesh"] = SphereMesh(**table["mesh"])
        _check(table)
        augmentation = Augmentation(**{field.name: table[field.name] for field in fields(Augmentation)})
        padded = np.pad(table["projectors"], ((0, 0), (0, len(table["local"]) - table["projectors"].shape[1])))
        projectors = tuple(Projector(int(l), 0.0, values, augmentation.radius)
                           for l, values in zip(augmentation.momenta, padded, strict=True))
        core = table["core_density"] if table["core_density"].any() else None
        return Pseudopotential(table["element"], table["valence"], table["step"], table["local"], projectors, core,
                               "pbe", table["spacing"], name, source, augmentation)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        raise damaged(name, f"it is no whole PAW data set ({error!r:.80})") from None


def paw_element(text: str) -> str | None:
    found = re.search(r'"element": "(\w+)"', text[:200])
    return found[1] if found else None


def _check(table: dict[str, Any]) -> None:
    count, points, local = len(table["momenta"]), table["mesh"].inner + SHELL_POINTS, (len(table["local"]),)
    shapes = {"waves": (2, 2, count, points), "cores": (2, 3, points), "screened": (len(table["screened"]),),
              **dict.fromkeys(["one_body", "core_exchange", "occupations", "screened_matrix"], (count, count)),
              **dict.fromkeys(["local", "core_density", "core_tau"], local),
              **dict.fromkeys(["valence", "step", "spacing", "width", "core_energy", "core_core_exchange"], ()),
              "projectors": (count, table["projectors"].shape[1])}
    for key, shape in shapes.items():
        if np.shape(table[key]) != shape or not np.isfinite(table[key]).all():
            raise ValueError(key)


def paw_bytes(augmentation: Augmentation, **potential: Any) -> bytes:
    table = {"format": FORMAT, **potential, **asdict(augmentation)}
    return ("{" + ",\n".join(f'"{key}": {_text(value)}' for key, value in table.items()) + "}\n").encode()


def _text(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return json.dumps(value)
    return "[" + ",".join(_text(row) if value.ndim > 1 else f"{row:.{DIGITS}g}" for row in value) + "]"
