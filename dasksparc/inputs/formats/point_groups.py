"""With a `symmetry` line, an NWChem geometry may list only one atom of each equivalent set."""

import math
import re
from dataclasses import replace

import numpy as np

from dasksparc.inputs.formats.source import Site
from dasksparc.inputs.lines import Line

SAME_PLACE = 0.02  # Å
_MIRROR_X, _MIRROR_Y, _MIRROR_Z = (np.diag(1 - 2 * row) for row in np.eye(3))
_HALF_TURN_X, _INVERSION, _DIAGONAL_TURN = -_MIRROR_X, -np.eye(3), np.roll(np.eye(3), 1, axis=0)


def completed(sites: list[Site], line: Line) -> list[Site]:
    """All the atoms, each followed by its images. The main axis is z."""
    group = next((word for word in line.text.lower().split()[1:] if word != "group"), "c1")
    certain, doubtful = _generators(group)
    whole = _images(sites, certain or [])
    # Where a group has two customary orientations, the atoms must be complete in one of them.
    if certain is None or (doubtful and all(len(_images(whole, [one])) > len(whole) for one in doubtful)):
        raise line.error(f"dasksparc cannot tell which atoms the group {group} adds. List them all, and remove this "
                         "line; or give NWChem's output.")
    return whole


def _turn(fraction: float) -> np.ndarray:
    cos, sin = math.cos(2 * math.pi * fraction), math.sin(2 * math.pi * fraction)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def _generators(group: str) -> tuple[list[np.ndarray] | None, list[np.ndarray]]:
    """Those that hold in every customary orientation, and the candidates for one more."""
    tetrahedral = [_turn(1 / 2), _DIAGONAL_TURN]
    special = {
        "cs": [_MIRROR_Z], "ci": [_INVERSION], "t": tetrahedral, "th": [*tetrahedral, _INVERSION],
        "td": [_MIRROR_Z @ _turn(1 / 4), _DIAGONAL_TURN], "o": [_turn(1 / 4), _DIAGONAL_TURN],
        "oh": [_turn(1 / 4), _DIAGONAL_TURN, _INVERSION],
    }
    if not (match := re.fullmatch(r"(c|d|s)([1-9])([vhd]?)", group)):
        return special.get(group), []
    family, n, planes = match[1], int(match[2]), match[3]
    if family == "s":
        return [_MIRROR_Z @ _turn(1 / n)], []
    if planes == "d":
        return [_MIRROR_Z @ _turn(1 / (2 * n))], [_HALF_TURN_X, _turn(1 / (2 * n)) @ _HALF_TURN_X]
    main = [_turn(1 / n), *[_MIRROR_Z] * (planes == "h")]
    sideways = [_HALF_TURN_X, -_MIRROR_Y] if family == "d" else [_MIRROR_X, _MIRROR_Y] * (planes == "v")
    return (main, sideways) if n % 2 else (main + sideways, [])


def _images(sites: list[Site], generators: list[np.ndarray]) -> list[Site]:
    whole, taken = [], np.array([site.position for site in sites])
    for site in sites:
        orbit = [site]
        for member in orbit:  # it grows
            for image in (generator @ member.position for generator in generators):
                if np.linalg.norm(taken - image, axis=1).min() > SAME_PLACE:
                    orbit.append(replace(site, position=image))
                    taken = np.vstack([taken, image])
        whole += orbit
    return whole
