"""What an excited state is made of, and how much the edge of the box raises it.

The hole and the electron are the strongest pair of natural transition orbitals (Martin, J. Chem. Phys. 118, 4775).

An electron that decays as exp(-κr) meets a wall with some slope g. Moving the wall away lowers it by about ∮ g² / 4κ,
and its weight within a depth d of the wall is ∮ g² d³ / 3.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.orbitals.overlap import apply_power
from dasksparc.physics.response.reference import Boxes

DEPTH = 2.0  # Bohr
SLOWEST_DECAY = 0.12  # 1/Bohr: that of a state which only the box holds
LEAST_WEIGHT = 0.02  # of a transition that is listed


@dataclass(frozen=True, eq=False)
class Character:
    transitions: list[tuple[int, int, int | None, float]]  # a spin, two of its orbitals, and the weight, falling
    pair: np.ndarray  # the hole and the electron: (2, nx, ny, nz), with ∫ψ² = 1
    pair_weight: float
    pair_spin: int
    radii: tuple[float, float]  # of the whole hole and electron: root mean squares about their own centres
    separation: float  # of those centres
    binding: float  # the hole's depth less the excitation energy: negative if the electron is free to leave
    edge_shift: float

    @property
    def decay(self) -> float:
        """κ, once the wall is gone."""
        return _decay(self.binding + self.edge_shift)


def character(boxes: Boxes, names: Sequence[np.ndarray], rows: Sequence[np.ndarray], energy: float) -> Character:
    """From X, with a row for each occupied orbital of each spin. The columns of `names` are the true empty orbitals
    among the model's, in the far box. An orbital of None stands for all higher ones."""
    reference, space, domain = boxes.far, boxes.far.space, boxes.far.space.domain
    homes = [boxes.of(index, i).space for index, spin in enumerate(reference.spins) for i in range(spin.count)]
    parts = np.split(np.array([space.taken(row, home) for row, home in zip(rows, homes, strict=True)]),
                     np.cumsum([spin.count for spin in reference.spins[:-1]]))
    grams = [space.overlaps(x, x).astype(float) for x in parts]
    norm, transitions, pairs, depth = sum(map(np.trace, grams)), [], [], 0.0
    densities = np.zeros((2, space.size), np.float32)
    for index, (spin, x, gram) in enumerate(zip(reference.spins, parts, grams, strict=True)):
        if not spin.count:
            continue
        known = np.square(space.overlaps(x, spin.empty) @ names[index])
        weights = np.column_stack([known, np.diag(gram) - known.sum(axis=1)]) / norm
        transitions += [(index, i, spin.count + a if a < known.shape[1] else None, float(weights[i, a]))
                        for i, a in np.argwhere(weights > LEAST_WEIGHT).tolist()]
        shares, turn = np.linalg.eigh(gram / norm)
        holes, electrons = (turn.T.astype(np.float32) @ own[:, : space.size] for own in (spin.occupied, x))
        pairs.append((float(shares[-1]), index, holes[-1], electrons[-1] / math.sqrt(shares[-1] * norm + 1e-30)))
        densities += [shares.astype(np.float32) @ np.square(holes), np.square(electrons).sum(axis=0) / norm]
        depth -= np.diag(gram) @ spin.levels / norm
    weight, spin_of_pair, *pair = max(pairs, key=lambda pair: pair[0])
    fields = [domain.unpack(density / density.sum()) for density in densities]
    (first, hole_radius), (second, electron_radius) = (_extent(domain, field) for field in fields)
    rims = {home: np.flatnonzero(home.domain.pack((~_inner_mask(home.domain)).astype(np.float32)))
            for home in set(homes)}
    at_walls = sum(float(np.square(row[rims[home]]).sum()) for row, home in zip(rows, homes, strict=True))
    slopes = 3 * at_walls / float(norm) / DEPTH**3
    return Character(
        sorted(transitions, key=lambda transition: -transition[3]),
        np.array([domain.unpack(apply_power(space.projectors, row.copy(), 0.5)) for row in pair])
        / np.float32(math.sqrt(domain.grid.node_volume)),
        weight, spin_of_pair, (hole_radius, electron_radius), float(np.linalg.norm(first - second)),
        float(depth - energy), slopes / (4 * _decay(depth - energy)))


def _decay(binding: float) -> float:
    return math.sqrt(max(2 * binding, SLOWEST_DECAY**2))


def _extent(domain: Domain, shares: np.ndarray) -> tuple[np.ndarray, float]:
    grid = domain.grid
    profiles = [shares.sum(axis=tuple({0, 1, 2} - {axis}), dtype=float) for axis in range(3)]
    centre, squares = np.array([(x @ p, x**2 @ p) for x, p in
                                zip(grid.offsets(grid.box, grid.centre), profiles, strict=True)]).T
    return centre, math.sqrt(squares.sum() - centre @ centre)


def _inner_mask(domain: Domain) -> np.ndarray:
    """The nodes further than DEPTH from every wall."""
    grid, spheres = domain.grid, np.frombuffer(domain.spheres).reshape(-1, 4)
    x, y, z = (abs(line) < length / 2 + h - DEPTH for line, length, h in
               zip(grid.offsets(grid.box, grid.centre), grid.lengths, grid.spacing, strict=True))
    radii = (spheres[:, 3] - DEPTH).clip(0) if len(spheres) else None
    return Domain.around(grid, spheres[:, :3], radii).mask & x[:, None, None] & y[:, None] & z
