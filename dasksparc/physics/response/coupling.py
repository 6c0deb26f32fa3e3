"""The change of the Hamiltonian that a trial vector's transition density makes, from each term's kernel.

    δρ = g Σ φ_i x_i          δD_mn = g Σ ⟨χ_m|x_i⟩⟨φ_i|χ_n⟩          g is an orbital's occupation

Both have a row for each channel. An open shell has a channel for each spin. A closed shell has one, in which the two
spins change alike for singlets, and oppositely for triplets.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.response.reference import SINGLE, Space
from dasksparc.physics.terms.interface import DensityTerm, Kernel, PairTerm, Slab
from dasksparc.physics.terms.variables import TermSet, Variables

TRIPLET = np.array([[0.5, -0.5]])


@dataclass(frozen=True, eq=False)
class Coupling:
    """On the ground state's grid, beyond which there is neither a transition density nor an orbital to feel it."""

    terms: TermSet
    channels: np.ndarray  # (channels, spins): each spin's share of a channel
    on_smooth: list[Kernel]  # those that take the density without compensation charges
    on_whole: list[Kernel]
    sites: list[tuple[slice, Kernel]]  # each with its atom's entries

    @classmethod
    def of(cls, terms: TermSet, ground: Variables, triplets: bool) -> Self:
        """For triplets, the terms and the ground state have two equal spins."""
        channels, planes = TRIPLET if triplets else np.eye(terms.spins), terms.terms[0].grid.box[0]
        matrices, kernels = terms.by_name(ground.matrices), (list[Kernel](), list[Kernel]())
        for term in terms.terms:
            if isinstance(term, DensityTerm):
                density = terms.smooth(ground).fields if term.smooth_density else ground.fields
                slab = Slab(planes, planes, density, term.place(planes), matrices=matrices)
                if kernel := term.kernel(slab, channels):
                    kernels[not term.smooth_density].append(kernel)
        sites, first = [], 0
        for term in terms.on_site:
            sites += [(slice(*first + term.starts[atom : atom + 2]),
                       term.kernel(atom, term.block(atom, matrices[term.name]), channels))
                      for atom in np.flatnonzero(term.sizes).tolist()]
            first += term.starts[-1]
        return cls(terms, channels, *kernels, sites)

    def __call__(self, space: Space, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a row of packed charges and entries of δD for each channel, to rows of δV and δH. With δρ's dipole."""
        grid, size, owner = space.domain.grid, space.size, self.terms.augmenting
        density = np.stack([space.domain.unpack(row) for row in sources]) / SINGLE.type(grid.node_volume)
        matrices, changes = sources[:, size:].astype(float), np.zeros_like(sources)
        whole = self.terms.compensated(density, self.terms.by_name(matrices))
        potential = sum((kernel(whole) for kernel in self.on_whole), np.zeros_like(density))
        if owner and owner.compensation and self.on_whole:
            self.terms.by_name(changes[:, size:])[owner.name] += owner.compensation.by_matrices(potential, grid.box)
        for kernel in self.on_smooth:
            potential += kernel(density)
        for entries, kernel in self.sites:
            changes[:, size:][:, entries] += kernel(matrices[:, entries])
        for row, values in zip(changes, potential, strict=True):
            row[:size] = space.domain.pack(values)
        total = np.tensordot(self.channels.sum(axis=1), whole, 1)
        lines = grid.offsets(grid.box, grid.centre)
        dipole = [x @ total.sum(axis=tuple({0, 1, 2} - {axis})) for axis, x in enumerate(lines)]
        return changes, np.array(dipole) * grid.node_volume


def pair_interaction(terms: TermSet) -> Interaction | None:
    return next((term.interaction() for term in terms.terms if isinstance(term, PairTerm)), None)
