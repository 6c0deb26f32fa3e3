"""A climbing-image nudged elastic band (Henkelman et al., JCP 113, 9901 and 9978): its first path, and its steps.

ASE interpolates the path, and gives the tangents and the band's forces. Each image then takes a quasi-Newton step
across the path, and slides along it to keep the spacing even. The highest slides uphill instead.
"""

from itertools import pairwise

import numpy as np
from ase import Atoms
from ase.mep import NEB, idpp_interpolate
from ase.mep.neb import NEBState
from ase.units import Bohr, Hartree

from dasksparc.physics.motion.constraints import Constraints
from dasksparc.physics.motion.quasi_newton import Descent
from dasksparc.physics.motion.rigid import aligned

CLIMB_FROM = 0.03  # Ha/Bohr: the band's largest force, below which its highest image tells where the saddle is
SPRING = 0.1  # eV/Å², as in ASE
LONGEST = 0.3  # Bohr, for an atom's step across the path


def first_path(numbers: np.ndarray, start: np.ndarray, end: np.ndarray, images: int, constraints: Constraints,
               floating: bool) -> np.ndarray:
    """Positions (images + 2, atoms, 3) in Bohr. A `floating` structure may be turned and shifted as a whole."""
    shares = np.linspace(0, 1, images + 2)[:, None, None]
    path = start + shares * (end - start) + np.sin(np.pi * shares) * constraints.project(_detours(start, end))
    frames = [Atoms(numbers, positions * Bohr) for positions in path]
    for frame in frames:
        constraints.apply(frame)
    idpp_interpolate(NEB(frames, method="improvedtangent"), traj=None, log=None)
    path[1:-1] = [frame.positions / Bohr for frame in frames[1:-1]]
    return in_line(path) if floating else path


def _detours(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Sideways moves that keep atoms from passing through each other, as they would between two linear isomers."""
    before, after = start[:, None] - start, end[:, None] - end
    travel = after - before
    when = np.clip(-np.sum(before * travel, axis=2) / (np.sum(travel**2, axis=2) + 1e-12), 0, 1)
    nearest = before + when[..., None] * travel
    gaps, room = np.linalg.norm(nearest, axis=2), np.minimum(*np.linalg.norm([before, after], axis=3))
    detours = np.zeros_like(start)
    for a, b in np.argwhere(np.triu(gaps < np.minimum(room / 2, 1.5), 1)):
        side = nearest[a, b]
        if gaps[a, b] < 0.05:  # head on, so any side will do if all pairs take the same
            way = travel[a, b] / np.linalg.norm(travel[a, b])
            faster = 1 if np.linalg.norm(end[a] - start[a]) >= np.linalg.norm(end[b] - start[b]) else -1
            side = np.eye(3)[np.argmax(abs(way) < 0.6)] * faster
            side -= (side @ way) * way
        push = side / np.linalg.norm(side) * (min(room[a, b], 3.0) - gaps[a, b]) / 2
        detours[a] += push
        detours[b] -= push
    return detours


def in_line(path: np.ndarray) -> np.ndarray:
    """Each image turned and shifted onto the one before, so that no rigid motion counts as progress."""
    path = path.copy()
    for image in range(1, len(path)):
        path[image] = aligned(path[image], path[image - 1])[0]
    return path


def distances_along(path: np.ndarray) -> np.ndarray:
    return np.cumsum([0.0, *(np.linalg.norm(after - before) for before, after in pairwise(path))])


class ElasticBand:
    """`look` takes the images with their energies and forces, ends included, and `step` gives the next path."""

    def __init__(self, numbers: np.ndarray, images: int, constraints: Constraints, floating: bool) -> None:
        self.descents = [Descent(numbers, constraints, turning=floating) for _ in range(images)]
        self.floating, self.climbing = floating, False
        self._slide: tuple[int, float, float] | None = None  # the climber, its last move along the path, its slope

    def look(self, frames: list[Atoms]) -> np.ndarray:
        """The band's largest force on each image between the ends, in Ha/Bohr."""
        self.frames, self.energies = frames, np.array([frame.get_potential_energy() for frame in frames])
        self.top = int(self.energies.argmax())
        self._neb = NEB(frames, k=SPRING, method="improvedtangent")
        self.climbing |= self._forces().max() < CLIMB_FROM
        self._neb.climb = self.climbing and 0 < self.top < len(frames) - 1
        return self._forces()

    def _forces(self) -> np.ndarray:
        forces = np.linalg.norm(self._neb.get_forces(), axis=1) * (Bohr / Hartree)
        return forces.reshape(len(self.descents), -1).max(axis=1)

    def step(self) -> np.ndarray:
        path = np.array([frame.positions / Bohr for frame in self.frames])
        along, state = distances_along(path), NEBState(self._neb, self.frames, self.energies)
        tangents = np.zeros((len(path), len(self.descents[0].free)))
        for image, descent in enumerate(self.descents, 1):
            descent.arrive(self.frames[image])
            tangent = self._neb.neb_method.get_tangent(state, state.spring(image - 1), state.spring(image), image)
            tangents[image] = tangent.ravel()[descent.free]
        pins = {0: 0.0, len(path) - 1: along[-1]}
        if self._neb.climb:
            pins[self.top] = along[self.top] + self._climb(tangents[self.top], along)
        places = np.interp(range(len(path)), sorted(pins), [pins[image] for image in sorted(pins)])
        spacing = along[-1] / (len(path) - 1)
        for image, descent in enumerate(self.descents, 1):
            tangent, gradient = tangents[image], descent.visits[-1].gradient
            slide = np.clip(places[image] - along[image], -spacing / 3, spacing / 3) * tangent
            descent.trust = min(LONGEST, spacing / 2)
            # A move across the path turns the tangent, and with it a part of the force along the path.
            across = descent.newton(gradient + descent.hessian @ slide, [tangent], abs(gradient @ tangent) / spacing)
            path[image] = descent.follow(slide + across)
        return in_line(path) if self.floating else path

    def _climb(self, tangent: np.ndarray, along: np.ndarray) -> float:
        """Newton's move to the top along the path, for the slope that is left once the image has relaxed across it."""
        descent, near = self.descents[self.top - 1], slice(self.top - 1, self.top + 2)
        gradient = descent.visits[-1].gradient
        slope = float(tangent @ (gradient + descent.hessian @ descent.newton(gradient, [tangent])))
        curvature = min(2 * np.polyfit(along[near], self.energies[near] / Hartree, 2)[0], -1e-4)
        if self._slide and self._slide[0] == self.top and self._slide[1]:  # the top may be sharper than the band sees
            curvature = np.clip((slope - self._slide[2]) / self._slide[1], 6 * curvature, curvature)
        limit = np.diff(along[near]).min() / 3
        self._slide = self.top, float(np.clip(-slope / curvature, -limit, limit)), slope
        return self._slide[1]
