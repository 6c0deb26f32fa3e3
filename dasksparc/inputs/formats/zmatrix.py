"""Atoms placed by a bond, an angle and a dihedral, among others given by x, y and z."""

import math
import re
from collections.abc import Sequence

import numpy as np

from dasksparc.inputs.formats.source import Site, position, site_at
from dasksparc.inputs.lines import Line, is_number, shown


class Builder:
    """Lengths are in `unit` Å, and angles in `angle_unit` radians."""

    def __init__(self, unit: float = 1.0, angle_unit: float = math.pi / 180) -> None:
        self.unit, self.angle_unit = unit, angle_unit
        self.variables: dict[str, float] = {}
        self.sites: list[Site] = []
        self._labels: dict[str, Site] = {}

    def define(self, line: Line) -> list[str]:
        """Takes `name = value`, and returns the words after it."""
        name, *words = re.split(r"[\s=,]+", line.text.strip())
        if not words:
            raise line.error(f"expected a variable and its value, not {shown(line.text)}. Correct it.")
        self.variables[name.lower()] = line.number(words[0], name)
        return words[1:]

    def add(self, label: str, site: Site) -> None:
        self.sites.append(site)
        self._labels[label.lower()] = site

    def value(self, line: Line, word: str) -> float:
        name = word.lstrip("+-").lower()
        if name in self.variables:
            return -self.variables[name] if word.startswith("-") else self.variables[name]
        if not is_number(word) and re.fullmatch(r"[a-z]\w*", name):
            raise line.error(f"the variable {shown(word)} has no value. Give it one, or restore the file.")
        return line.number(word, "a coordinate")

    def cartesian(self, line: Line, words: Sequence[str]) -> np.ndarray:
        return position(line, [repr(self.value(line, word)) for word in words[:3]], self.unit)

    def internal(self, line: Line, words: Sequence[str]) -> np.ndarray:
        """From `atom bond atom angle atom dihedral`. After 1 or -1, the last is a second bond angle, on that side."""
        needed = 2 * min(len(self.sites), 3)
        if len(words) < needed or (len(words) > needed + 1 and any(word != "0" for word in words[needed:])):
            parts = ("", "an atom and a bond", "two atoms, a bond and an angle", "three atoms, a bond and two angles")
            raise line.error(f"expected x, y and z{' or ' * bool(needed)}{parts[needed // 2]} after the element, not "
                             f"{shown(line.text)}. Correct it.")
        if not needed:
            return np.zeros(3)
        anchors = [np.asarray(self._anchor(line, word).position) for word in words[0:needed:2]]
        bond, *angles = (self.value(line, word) for word in words[1:needed:2])
        if not 0 < bond < 1e6:
            raise line.error(f"{bond:g} cannot be a bond length. Correct it.")
        side = line.integer(words[6], "the word after the dihedral") if len(words) > 6 else 0
        return anchors[0] + self.unit * bond * _direction(line, anchors, [a * self.angle_unit for a in angles], side)

    def _anchor(self, line: Line, word: str) -> Site:
        if word[:1].isalpha() and word.lower() in self._labels:
            return self._labels[word.lower()]
        return site_at(self.sites, line, word)


def _direction(line: Line, anchors: list[np.ndarray], angles: list[float], side: int) -> np.ndarray:
    """The second atom lies along z, and the third in the xz plane, as in Gaussian."""
    if not angles:
        return np.array([0.0, 0.0, 1.0])
    axis = _unit(anchors[1] - anchors[0])
    if axis is None:
        raise line.error("the bond and the angle refer to atoms in one place. Choose different atoms.")
    if abs(math.sin(angles[0])) < 1e-6:
        return axis * math.cos(angles[0])
    third = anchors[2] - anchors[0] if len(anchors) == 3 else np.eye(3)[int(abs(axis[0]) > 0.9)]
    across = _unit(third - (third @ axis) * axis)
    if across is None:
        raise line.error("the three atoms that this one refers to lie on a line. Refer to a dummy atom off that line.")
    twist = angles[1] if len(angles) == 2 else 0.0
    if side:  # by the spherical law of cosines
        toward = third / np.linalg.norm(third)
        cosine = (math.cos(twist) - math.cos(angles[0]) * (toward @ axis)) / (math.sin(angles[0]) * (toward @ across))
        if abs(cosine) > 1.001:
            raise line.error("no position has both of these bond angles. Correct them.")
        twist = -math.copysign(math.acos(np.clip(cosine, -1, 1)), side)
    around = across * math.cos(twist) + np.cross(across, axis) * math.sin(twist)
    return axis * math.cos(angles[0]) + around * math.sin(angles[0])


def _unit(vector: np.ndarray) -> np.ndarray | None:
    length = np.linalg.norm(vector)
    return vector / length if length > 1e-6 else None
