"""The values that an SCF mixes: fields on the grid, and the on-site terms' matrices."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dasksparc.physics.grid.mesh import part_of
from dasksparc.physics.terms.interface import Arrays, Contribution, DensityTerm, OnSiteTerm, Slab, Term, contribution


@dataclass(frozen=True, eq=False)
class Variables:
    """The densities and density matrices, or the energy's derivatives by them."""

    fields: np.ndarray  # (rows, nx, ny, nz): one for each spin, and then as many for τ if a term takes that
    matrices: np.ndarray  # (spins, entries), term after term and atom after atom

    def __add__(self, other: "Variables") -> "Variables":
        return Variables(self.fields + other.fields, self.matrices + other.matrices)

    @property
    def flat(self) -> np.ndarray:
        return np.append(self.fields, self.matrices) if self.matrices.size else self.fields.ravel()


@dataclass(frozen=True, eq=False)
class TermSet:
    """A calculation's terms, the on-site ones first, and what they ask for together."""

    terms: tuple[Term, ...]

    @cached_property
    def on_site(self) -> list[OnSiteTerm]:
        return [term for term in self.terms if isinstance(term, OnSiteTerm)]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The rows of each matrix."""
        return np.concatenate([np.zeros(0, int), *(term.sizes for term in self.on_site)])

    @cached_property
    def augmenting(self) -> OnSiteTerm | None:
        """The term that has compensation charges, and an overlap."""
        return next((term for term in self.on_site if term.compensation), None)

    @property
    def spins(self) -> int:
        return self.terms[0].spins

    @property
    def takes_tau(self) -> bool:
        return any(term.takes_tau for term in self.terms)

    @property
    def needs_orbitals(self) -> bool:
        return any(term.needs_orbitals for term in self.terms)

    @property
    def rows(self) -> int:
        return self.spins * (1 + self.takes_tau)

    @property
    def size(self) -> int:
        """Of all the variables."""
        return self.rows * self.terms[0].grid.size + self.spins * int(np.sum(self.sizes**2))

    def local_model(self, density: np.ndarray) -> np.ndarray:
        return np.asarray(sum(term.local_model(density) for term in self.terms if term.needs_orbitals))

    def split(self, flat: np.ndarray) -> Variables:
        """Without a copy."""
        grid = self.terms[0].grid
        fields, matrices = np.split(flat, [self.rows * grid.size])
        return Variables(fields.reshape(-1, *grid.shape), matrices.reshape(self.spins, -1))

    def by_name(self, matrices: np.ndarray) -> Arrays:
        """Each term's own, without a copy."""
        parts = np.split(matrices, np.cumsum([term.starts[-1] for term in self.on_site], dtype=int), axis=1)
        return {term.name: part for term, part in zip(self.on_site, parts, strict=False)}

    def first_matrices(self, moments: Sequence[float] | np.ndarray) -> np.ndarray:
        own = (term.first_matrices(*atom).reshape(self.spins, -1)
               for term in self.on_site for atom in enumerate(moments))
        return np.hstack([np.zeros((self.spins, 0)), *own])

    def total_by_matrices(self, contributions: Iterable[Contribution]) -> np.ndarray:
        total = np.zeros((self.spins, np.sum(self.sizes**2)))
        parts = self.by_name(total)
        for made in contributions:
            for name, slope in made.by_matrices.items():
                parts[name][:, made.first_entry : made.first_entry + slope.shape[1]] += slope
        return total

    def compensated(
        self, density: np.ndarray, matrices: Arrays, sign: int = 1, planes: range | None = None
    ) -> np.ndarray:
        """The density with its compensation charges added, or taken out."""
        if (term := self.augmenting) and term.compensation:
            density, box = density.copy(), term.grid.slab(planes or term.grid.box[0])
            term.compensation.add_density(density, sign * matrices[term.name], box)
        return density

    def smooth(self, densities: Variables) -> Variables:
        """Without the compensation charges."""
        fields = self.compensated(densities.fields[: self.spins], self.by_name(densities.matrices), -1)
        return replace(densities, fields=np.concatenate([fields, densities.fields[self.spins :]]))

    def pairing(self, potentials: Variables, densities: Variables) -> float:
        """∫ V ρ, with the like for τ and the matrices."""
        on_grid = np.vdot(potentials.fields, self.smooth(densities).fields) * self.terms[0].grid.node_volume
        return float(on_grid + np.vdot(potentials.matrices, densities.matrices))

    def contribution(self, term: DensityTerm, slab: Slab) -> Contribution:
        """A potential that acts on the compensation charges is also a derivative by the matrices."""
        made = contribution(term, self._seen_by(term, slab))
        if term.smooth_density or not ((owner := self.augmenting) and owner.compensation):
            return made
        slopes = owner.compensation.by_matrices(made.potential, term.grid.slab(made.planes))
        return replace(made, by_matrices=made.by_matrices | {owner.name: slopes + made.by_matrices.get(owner.name, 0)})

    def forces(self, term: DensityTerm, slab: Slab) -> np.ndarray:
        forces = term.forces(self._seen_by(term, slab))
        if term.smooth_density or not ((owner := self.augmenting) and owner.compensation):
            return forces
        if slab.potential is None:
            made = term.potential(slab)
            planes, potential = made.planes, made.potential
        else:
            planes, potential = slab.planes, slab.potential[:, part_of(slab.planes, slab.haloed)]
        return forces + owner.compensation.forces(slab.matrices[owner.name], potential, term.grid.slab(planes))

    def _seen_by(self, term: DensityTerm, slab: Slab) -> Slab:
        if not term.smooth_density:
            return slab
        return replace(slab, density=self.compensated(slab.density, slab.matrices, -1, slab.haloed))
