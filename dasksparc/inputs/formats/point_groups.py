"""With a `symmetry` line, an NWChem geometry may list only one atom of each equivalent set."""

import math
import re
from dataclasses import replace

import numpy as np
from ase.data import covalent_radii

from dasksparc.inputs.formats.source import Site
from dasksparc.inputs.lines import Line
from dasksparc.neighbours import close_pairs

SAME_PLACE, TOO_NEAR = 0.02, 0.6  # Å; the second also as a share of a bond
_SLANTS = {3: 45, 6: 45}  # degrees from x to NWChem's first side axis or vertical mirror, by the main axis's order
_MIRROR_Y, _MIRROR_Z = np.diag([1, -1, 1]), np.diag([1, 1, -1])
_INVERSION, _DIAGONAL_TURN = -np.eye(3), np.roll(np.eye(3), 1, axis=0)


def completed(sites: list[Site], line: Line) -> list[Site]:
    """All the atoms, each followed by its images. The main axis is z."""
    group = next((word for word in line.text.lower().split()[1:] if word != "group"), "c1")
    if (generators := _generators(group)) is None:
        raise line.error(f"dasksparc cannot tell which atoms the symmetry {group} adds. List them all, and remove this "
                         "line; or give NWChem's output.")
    whole = _images(sites, generators)
    if len(whole) > len(sites) and _crowded([site for site in whole if site.number]):
        raise line.error(f"with NWChem's axes, the symmetry {group} puts atoms on top of one another. List all the "
                         "atoms, and remove this line.")
    return whole


def _crowded(sites: list[Site]) -> bool:
    radii = covalent_radii[[site.number for site in sites]]
    pairs = close_pairs(np.reshape([site.position for site in sites], (-1, 3)), 3.0) if sites else ()
    return any((distance < TOO_NEAR * np.maximum(radii[i] + radii[j], 1)).any() for i, j, distance in pairs)


def _turn(fraction: float) -> np.ndarray:
    cos, sin = math.cos(2 * math.pi * fraction), math.sin(2 * math.pi * fraction)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def _generators(group: str) -> list[np.ndarray] | None:
    tetrahedral = [_turn(1 / 2), _DIAGONAL_TURN]
    special = {
        "cs": [_MIRROR_Z], "ci": [_INVERSION], "t": tetrahedral, "th": [*tetrahedral, _INVERSION],
        "td": [_MIRROR_Z @ _turn(1 / 4), _DIAGONAL_TURN], "o": [_turn(1 / 4), _DIAGONAL_TURN],
        "oh": [_turn(1 / 4), _DIAGONAL_TURN, _INVERSION],
    }
    if not (match := re.fullmatch(r"(c|d|s)([1-6])([vhd]?)", group)):
        return special.get(group)
    family, n, planes = match[1], int(match[2]), match[3]
    if family == "s":
        return [_MIRROR_Z @ _turn(1 / n)]
    slant = {"d5": 90, "d5h": 90, "d4d": 22.5}.get(group, _SLANTS.get(n, 0))
    upright = _turn(slant / 180) @ _MIRROR_Y
    main = [_MIRROR_Z @ _turn(1 / (2 * n))] if planes == "d" else [_turn(1 / n), *[_MIRROR_Z] * (planes == "h")]
    return main + ([_MIRROR_Z @ upright] if family == "d" else [upright] * (planes == "v"))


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
