"""What a term of the energy must say of itself. Its kind tells the graph builders what it needs.

A term is a small frozen object for one geometry. It travels to the workers, and its methods take and return plain
arrays. Each `energies` maps keys of `Result.energy_terms` to Ha, and equal keys add up. Forces are (atoms, 3).

What changes during an SCF is handed to a term and back, so that it outlives the workers and goes into checkpoints: the
density matrices of an `OnSiteTerm`, which are mixed with the density, and any `memory` of a term's last solve.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from dasksparc.errors import InputError
from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.exchange.plan import Budget
from dasksparc.physics.grid.mesh import Grid, common, part_of
from dasksparc.physics.ions.compensation import Compensation
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.ions.species import Channels
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.projector_forces import Weighted, projector_forces
from dasksparc.physics.orbitals.projectors import Projectors
from dasksparc.settings import Settings
from dasksparc.threads import in_slices

Energies = dict[str, float]
Arrays = dict[str, np.ndarray]  # by the name of the term that owns each
Kernel = Callable[[np.ndarray], np.ndarray]  # linear, with a row for each channel; it must survive pickling
SITE_STEP = 1e-6  # of an atom's matrices, for its kernel


@dataclass(frozen=True, eq=False)
class Term:
    ions: Ions
    settings: Settings
    discretisation: ClassVar[str | None] = None  # the only one that has this term
    needs_orbitals: ClassVar[bool] = False  # whether its operator is made of the orbitals that it acts on
    extra_copies: ClassVar[int] = 0  # of all orbitals, which it adds to the peak of memory

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None if the calculation has no such term."""
        wanted = cls.discretisation in (None, problem.settings.discretisation)
        return cls(problem.ions, problem.settings) if wanted else None

    @property
    def grid(self) -> Grid:
        return self.ions.grid

    @property
    def spins(self) -> int:
        return 2 if self.settings.polarized else 1

    @property
    def takes_tau(self) -> bool:
        """Whether it needs the kinetic energy density."""
        return False

    def local_model(self, density: np.ndarray) -> np.ndarray | float:
        """If it needs orbitals: a potential that changes with their density about as its operator does. That steers
        the SCF, and drops out."""
        return 0.0


class PositionTerm(Term):
    """Needs only the atoms, so it is evaluated once for each geometry."""

    by_slab: ClassVar[bool] = False  # whether it is an integral that the slabs share; else `planes` are all

    def evaluate(self, planes: range) -> tuple[Energies, np.ndarray]:
        """The energies and the forces."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Slab:
    """What a density term is given. The arrays are (rows, haloed planes, ny, nz), and must not be changed."""

    planes: range  # along x: the term answers for these
    haloed: range
    density: np.ndarray  # a row for each spin
    fields: np.ndarray  # those of `place`
    potential: np.ndarray | None = None  # for the forces of a term that takes the whole grid: its own
    tau: np.ndarray | None = None  # the kinetic energy density of each spin, if any term takes it
    matrices: Arrays = field(default_factory=dict)  # of each on-site term: (spins, entries)
    memory: Arrays = field(default_factory=dict)  # from the last contributions, if there were any

    @classmethod
    def of(cls, spins: int, planes: range, haloed: range, rows: np.ndarray, *more: Any) -> Self:
        """From the rows that an SCF mixes: the densities, and then any kinetic energy densities."""
        slab = cls(planes, haloed, rows[:spins], *more)
        return replace(slab, tau=rows[spins:]) if len(rows) > spins else slab

    @property
    def own(self) -> tuple[slice, slice]:
        """The index of the planes without their halo."""
        return slice(None), part_of(self.planes, self.haloed)


@dataclass(frozen=True, eq=False)
class Contribution:
    planes: range  # a slab's own, or any of its haloed ones; contributions add up where they overlap
    potential: np.ndarray  # (spins or 1, planes, ny, nz)
    energies: Energies
    by_tau: np.ndarray | None = None  # likewise, the derivative by the kinetic energy density
    by_matrices: Arrays = field(default_factory=dict)  # that by on-site terms' matrices, from an entry on
    first_entry: int = 0
    memory: Arrays = field(default_factory=dict)  # small arrays from which the next solve may start


class DensityTerm(Term):
    """Needs the density, and adds to the local potential."""

    whole_grid: ClassVar[bool] = False  # whether `potential` couples all planes, and so is one task, with threads
    smooth_density: ClassVar[bool] = False  # whether it takes the density without any compensation charges

    @property
    def halo(self) -> int:
        """The planes that it needs on either side of a slab."""
        return 0

    def place(self, planes: range) -> np.ndarray:
        """Fields (rows, planes, ny, nz) that stay on the workers while the atoms stand still."""
        return np.zeros((0, len(planes), *self.grid.shape[1:]))

    def potential(self, slab: Slab) -> Contribution:
        """The slab's share of the energy, and that share's derivative by the density."""
        raise NotImplementedError

    def forces(self, slab: Slab) -> np.ndarray:
        """The slab's share."""
        raise NotImplementedError

    def kernel(self, slab: Slab, channels: np.ndarray) -> Kernel | None:
        """From a change of the density to that of the potential, on the whole grid. None if there is no such change.

        `channels` is (channels, spins). The spins' densities change by its transpose times the given rows, and the
        answer is its product with the spins' potentials.
        """
        raise InputError(f"The term {type(self).__name__} has no kernel, which excited states need. Leave it out.")


class PairTerm(Term):
    """An energy -½ Σ g_i f_j (ij|ji) of the orbitals' pairs, whose operator they make themselves. There may be one."""

    name: ClassVar[str]  # among the energies
    needs_orbitals = True

    def interaction(self) -> Interaction:
        raise NotImplementedError

    def budget(self, tolerance: float, lasting: bool) -> Budget:
        """For a plan of its pairs, from a tolerance in Ha/atom."""
        raise NotImplementedError


class OrbitalTerm(Term):
    """Adds Σ γ |χ⟩⟨χ| to the Hamiltonian, so its energy is part of the band energy. Its forces need the orbitals."""

    def channels(self, atom: int) -> Channels:
        """An atom's functions χ, each with its γ."""
        raise NotImplementedError

    def operator(self) -> Projectors:
        return self._sampled().with_rough()

    def _sampled(self) -> Projectors:
        return Projectors.of(self.ions.domain, [self.ions.sampled(*own) for own in enumerate(self._channels)])

    def forces(self, operator: Projectors, orbitals: Iterator[Weighted], dtype: np.dtype) -> np.ndarray:
        """The share of some packed orbitals, each with its matrices times its occupation."""
        weighted = ((operator.times(matrices, operator.project(orbital)), orbital) for matrices, orbital in orbitals)
        return self.pulls(operator, weighted, dtype)

    def pulls(self, operator: Projectors, orbitals: Iterator[Weighted], dtype: np.dtype) -> np.ndarray:
        """The same for any energy E of the projections: each orbital comes with ½ ∂E/∂⟨χ|ψ⟩."""
        return projector_forces(self.ions, self._channels, operator, orbitals, dtype)

    @property
    def _channels(self) -> list[Channels]:
        return [self.channels(atom) for atom in range(len(self.ions.species))]


class OnSiteTerm(OrbitalTerm):
    """Has also an energy E(D) for each atom, with D_ij = Σ g ⟨χ_i|ψ⟩⟨ψ|χ_j⟩ for each spin.

    The SCF mixes D, and adds Σ |χ_i⟩ ∂E/∂D_ij ⟨χ_j| to that spin's Hamiltonian.
    """

    name: ClassVar[str]  # of its matrices

    def first_matrices(self, atom: int, moment: float) -> np.ndarray:
        """A guess at D, (spins, projectors, projectors), for an atom with that magnetic moment."""
        return np.zeros((self.spins, self.sizes[atom], self.sizes[atom]))

    def site(self, atom: int, matrices: np.ndarray) -> tuple[Energies, np.ndarray]:
        """E and ∂E/∂D."""
        raise NotImplementedError

    def kernel(self, atom: int, matrices: np.ndarray, channels: np.ndarray) -> Kernel:
        """From a change of D's entries, which need not be symmetric, to that of ∂E/∂D. Channels are as above."""
        return partial(self._site_change, atom, matrices, self.site(atom, matrices)[1], channels)

    def _site_change(
        self, atom: int, matrices: np.ndarray, slopes: np.ndarray, channels: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        step = SITE_STEP / (np.linalg.norm(change) + 1e-30)
        moved = self.site(atom, matrices + step * (channels.T @ change).reshape(matrices.shape))[1]
        return channels @ (moved - slopes).reshape(len(slopes), -1) / step

    def site_forces(self, matrices: np.ndarray) -> np.ndarray:
        """At fixed matrices, if E depends on where the atoms are."""
        return np.zeros_like(self.ions.positions)

    @property
    def compensation(self) -> Compensation | None:
        """The part of the density that its matrices carry, if any. Only one term may have such a part."""
        return None

    def block(self, atom: int, matrices: np.ndarray) -> np.ndarray:
        """One atom's D, from those of all."""
        return matrices[:, self.starts[atom] : self.starts[atom + 1]].reshape(-1, self.sizes[atom], self.sizes[atom])

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many projectors each atom has."""
        return np.array([sum(2 * multiplet.l + 1 for _, multiplet in own) for own in self._channels], int)

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each atom's entries begin, and where the last end."""
        return np.append(0, np.cumsum(self.sizes**2))


def on_charge(channels: np.ndarray, potential: Callable[[np.ndarray], np.ndarray]) -> Kernel | None:
    """The kernel of a term that sees only the sum of the spins."""
    return partial(_of_sum, potential) if channels.sum(axis=1).any() else None


def _of_sum(potential: Callable[[np.ndarray], np.ndarray], change: np.ndarray) -> np.ndarray:
    return potential(change.sum(axis=0))[None]


def contribution(term: DensityTerm, slab: Slab) -> Contribution:
    """With "double_counting", -∫ V ρ, which takes the term's potential out of the band energy again."""
    made = term.potential(slab)
    planes = part_of(made.planes, slab.haloed)
    density = slab.density[:, planes]
    counted: float = sum(map(np.vdot, np.broadcast_to(made.potential, density.shape), density))
    if made.by_tau is not None and slab.tau is not None:
        counted += np.vdot(made.by_tau, slab.tau[:, planes])
    counted = counted * term.grid.node_volume + sum(np.sum(slope * slab.matrices[name])
                                                    for name, slope in made.by_matrices.items())
    return replace(made, energies=made.energies | {"double_counting": -counted})


def site_contribution(term: OnSiteTerm, atoms: range, matrices: np.ndarray) -> Contribution:
    """Of a run of atoms, from all of the term's matrices."""
    shares, slopes = [], [matrices[:, :0]]
    for atom in atoms:
        if term.sizes[atom]:
            own = term.block(atom, matrices)
            energies, slope = term.site(atom, own)
            shares += [energies, {"double_counting": -float(np.vdot(slope, own))}]
            slopes.append(slope.reshape(len(own), -1))
    return Contribution(range(0), np.zeros(0), total_energies(shares), by_matrices={term.name: np.hstack(slopes)},
                        first_entry=term.starts[atoms.start])


def total_potential(shape: tuple[int, ...], spins: int, contributions: Iterable[Contribution]) -> np.ndarray:
    """With the rows that `Slab.of` takes."""
    values, parts = np.zeros(shape), list(contributions)

    def add(share: slice) -> None:
        for made in parts:
            if planes := common(made.planes, range(share.start, share.stop)):
                target, source = values[:, planes.start : planes.stop], part_of(planes, made.planes)
                target[:spins] += made.potential[:, source]
                if made.by_tau is not None:
                    target[spins:] += made.by_tau[:, source]

    in_slices(add, shape[1], values.size)
    return values


def total_energies(shares: Iterable[Energies]) -> Energies:
    energies: Counter = Counter()
    for share in shares:
        energies.update(share)
    return {name: float(energy) for name, energy in energies.items()}
