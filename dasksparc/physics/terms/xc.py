"""Exchange and correlation of the valence and core densities together.

    E_xc = ∫ e(n, ∇n, τ)        V_xc = ∂e/∂n - ∇·∂e/∂∇n        V_τ = ∂e/∂τ        f_J = ∫ V_xc ∇ρ_core,J + V_τ ∇τ_core,J

The paper sums e over the nodes. The smooth discretisation gives the nodes a share w of it, which vanishes near each
nucleus, and sums (1 - w) e on the finer grid of `spheres`. Either way, V_xc is the exact derivative of the sum.
Only a meta-GGA has τ, which is treated as the density is, with tables of its own for each atom.

Exact exchange is among the valence electrons. With the smooth discretisation, PBE's stands in for what a
norm-conserving potential's core would add to it: a hybrid's share of E_x[n] - E_x[n - n_core].
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Self

import numpy as np

from dasksparc.functionals.names import functional
from dasksparc.physics.grid.covering import covering
from dasksparc.physics.grid.mesh import Box, grown, overlap, within
from dasksparc.physics.grid.radial import Radial
from dasksparc.physics.grid.refinement import REACH, FinePoints, Nodes
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.ions.smooth import SmoothSpecies
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.terms.atomic_tau import atomic_tau
from dasksparc.physics.terms.functionals import core_exchange, integrand, needs_gradient
from dasksparc.physics.terms.interface import Contribution, DensityTerm, Kernel, Slab
from dasksparc.physics.terms.roots import RootGradient
from dasksparc.physics.terms.spheres import MODEL, sphere_points
from dasksparc.physics.terms.tame import tamed_integrand
from dasksparc.physics.terms.xc_kernel import Batch, SemilocalKernel

CORE, FINE_DENSITY, LOG_SHARE, TAME = map(attrgetter,
                                          ("core_density", "fine_density", "log_coarse_share", "tame_share"))
NEGLIGIBLE_SHARE = 1e-9
NOTHING = 1e-15  # electrons/Bohr³: below what any functional counts


def _augmented_core(kind: SmoothSpecies) -> Radial | None:
    """A PAW atom's, which needs no stand-in."""
    return kind.core_density if kind.multipoles else None


@dataclass(frozen=True, eq=False)
class Semilocal(DensityTerm):
    taus: Ions | None = None
    smooth_density = True

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        term, ions = super().of(problem), problem.ions
        if term is None or not functional(problem.settings.xc).meta:
            return term
        spacing = max(ions.grid.spacing)
        tables = (atomic_tau(*pair, spacing) for pair in zip(problem.potentials, ions.species, strict=True))
        return replace(term, taus=replace(ions, species=tuple(tables)))

    @property
    def takes_tau(self) -> bool:
        return self.taus is not None

    @property
    def tables(self) -> list[Ions]:
        """Of n, and then of τ. Every other list here has the same order."""
        return [self.ions, self.taus] if self.taus else [self.ions]

    @property
    def _core_share(self) -> float:
        """That of exact exchange at short range, if there are cores to stand in for."""
        cores = self.settings.smooth and any(CORE(kind) and not kind.multipoles for kind in self.ions.species)
        return max(sum(functional(self.settings.xc).exact_exchange[:2]), 0.0) * cores

    def _variables(self, slab: Slab) -> list[np.ndarray]:
        return [slab.density] if slab.tau is None else [slab.density, slab.tau]

    def _sample(self, points: Nodes | FinePoints, fields: list[np.ndarray]) -> list[np.ndarray]:
        gradients = needs_gradient(self.settings.xc) or self._core_share > 0, False
        return [points.sample(field, gradient) for field, gradient in zip(fields, gradients, strict=False)]

    def _nodes(self, slab: Slab, fields: list[np.ndarray]) -> Iterator[Nodes]:
        """The slab's nodes in boxes, which leave out most of those where all these fields are nothing."""
        filled = np.any([(abs(field[slab.own]) > NOTHING).any(axis=0) for field in fields], axis=0)
        for box in covering(filled, self.grid.slab(slab.planes)):
            haloed = tuple(grown(line, self.halo) for line in box)
            yield Nodes(self.grid, box, overlap(haloed, self.grid.slab(slab.haloed)))

    def _integrand(self, values: list[np.ndarray]) -> np.ndarray:
        """e. Its derivatives overwrite the values."""
        return integrand(self.settings.xc, values[0], *(tau[0] for tau in values[1:]))[0]

    def _contribution(self, slab: Slab, energy: float, derivatives: list[np.ndarray]) -> Contribution:
        by_tau = derivatives[1] if self.takes_tau else None
        return Contribution(slab.haloed, derivatives[0], {"exchange_correlation": energy}, by_tau)


class ExchangeCorrelation(Semilocal):
    discretisation = "paper"

    @property
    def halo(self) -> int:
        return self.grid.halo if needs_gradient(self.settings.xc) else 0

    def place(self, planes: range) -> np.ndarray:
        return np.concatenate([ions.total(CORE, self.grid.slab(planes)) for ions in self.tables])

    def potential(self, slab: Slab) -> Contribution:
        return self._contribution(slab, *self._integrate(slab))

    def forces(self, slab: Slab) -> np.ndarray:
        """With the grid's own gradient."""
        grid, box, forces = self.grid, self.grid.slab(slab.haloed), np.zeros_like(self.ions.positions)
        for ions, derivative in zip(self.tables, self._integrate(slab)[1], strict=True):
            potential = derivative.mean(axis=0)
            for atom, core in enumerate(map(CORE, ions.species)):
                if core and (nodes := ions.patch(atom, core.radius + grid.halo * max(grid.spacing), box)):
                    haloed = overlap(tuple(grown(line, grid.halo) for line in nodes), grid.box)
                    slopes = grid.gradient(core.on(grid.offsets(haloed, ions.positions[atom])), haloed, nodes)
                    forces[atom] += np.einsum("axyz,xyz->a", slopes, potential[within(nodes, box)])
        return forces * grid.node_volume

    def kernel(self, slab: Slab, channels: np.ndarray) -> Kernel:
        total = slab.density + slab.fields / len(slab.density)
        return SemilocalKernel([
            Batch.of(points, self._sample(points, [total[within(points.nodes, self.grid.box)]])[0], 0.0,
                     self._integrand, channels, 1.0) for points in self._nodes(slab, [total])])

    def _integrate(self, slab: Slab) -> tuple[float, list[np.ndarray]]:
        totals = [own + core / len(own) for own, core in zip(self._variables(slab), slab.fields, strict=True)]
        potentials, energy = [np.zeros_like(total) for total in totals], 0.0
        for points in self._nodes(slab, totals[:1]):
            nodes = within(points.nodes, self.grid.slab(slab.haloed))
            values = self._sample(points, [total[nodes] for total in totals])
            energy += self._integrand(values).sum() * self.grid.node_volume
            for potential, rows in zip(potentials, values, strict=True):
                potential[nodes] += points.spread(rows)
        return energy, potentials


class RefinedExchangeCorrelation(Semilocal):
    discretisation = "smooth"

    @property
    def halo(self) -> int:
        return max(self.grid.halo, REACH)

    def place(self, planes: range) -> np.ndarray:
        return np.concatenate([ions.total(MODEL, self.grid.slab(planes)) for ions in self.tables])

    def potential(self, slab: Slab) -> Contribution:
        return self._integrate(slab, None)

    def forces(self, slab: Slab) -> np.ndarray:
        forces = np.zeros_like(self.ions.positions)
        self._integrate(slab, forces)
        return forces

    def kernel(self, slab: Slab, channels: np.ndarray) -> Kernel:
        def batch(points: Nodes | FinePoints, field: np.ndarray) -> Batch:
            [values] = self._sample(points, [field[within(points.nodes, self.grid.box)]])
            table = FINE_DENSITY if isinstance(points, FinePoints) else CORE
            background = replace(self.ions, grid=points.grid).total(table, points.box, len(values) > 1)
            return Batch.of(points, values, background[:, None] / self.spins, partial(self._weighted, points, None),
                            channels, points.grid.node_volume / self.grid.node_volume)

        smoother = slab.density - slab.fields / self.spins
        return SemilocalKernel([*(batch(points, smoother) for points, _ in sphere_points(self.ions, slab.planes)),
                                *(batch(points, slab.density) for points in self._nodes(slab, [slab.density]))])

    def _integrate(self, slab: Slab, forces: np.ndarray | None) -> Contribution:
        """Adds to the forces too, if there are any."""
        grid, haloed, variables = self.grid, self.grid.slab(slab.haloed), self._variables(slab)
        smoother = [own - model / len(own) for own, model in zip(variables, slab.fields, strict=True)]
        potentials = [np.zeros_like(own) for own in variables]

        def add(points: Nodes | FinePoints, fields: list[np.ndarray]) -> float:
            nodes = within(points.nodes, haloed)
            share, derivatives = self._share(points, [field[nodes] for field in fields], forces)
            for potential, derivative in zip(potentials, derivatives, strict=True):
                derivative *= points.grid.node_volume / grid.node_volume
                potential[nodes] += derivative
            return share

        energy = sum(add(points, smoother) for points, _ in sphere_points(self.ions, slab.planes))
        if forces is not None:
            for ions, potential in zip(self.tables, potentials, strict=True):
                forces -= ions.forces(MODEL, haloed, potential.mean(axis=0, keepdims=True))
        energy += sum(add(points, variables) for points in self._nodes(slab, [slab.density, slab.fields]))
        return self._contribution(slab, energy, potentials)

    def _share(
        self, points: Nodes | FinePoints, fields: list[np.ndarray], forces: np.ndarray | None
    ) -> tuple[float, list[np.ndarray]]:
        """Some points' share of the energy, and its integrand's derivatives by the fields."""
        roots = RootGradient(points, fields[0]) if self.taus and isinstance(points, Nodes) else None
        values = [roots.sample(), points.sample(fields[1], False)] if roots else self._sample(points, fields)
        energy = self._weighted(points, forces, values)
        return energy, [(roots or points).spread(values[0]), *map(points.spread, values[1:])]

    def _weighted(self, points: Nodes | FinePoints, forces: np.ndarray | None, values: list[np.ndarray]) -> float:
        """That share, from the fields' values at the points. The derivatives by those overwrite them."""
        box, fine = points.box, isinstance(points, FinePoints)
        background, tables = FINE_DENSITY if fine else CORE, [replace(ions, grid=points.grid) for ions in self.tables]
        coarse = np.exp(tables[0].total(LOG_SHARE, box)[0])
        share = 1 - coarse if fine else coarse
        valence = values[0].copy() if self._core_share else None
        for ions, rows in zip(tables, values, strict=True):
            rows += ions.total(background, box, len(rows) > 1)[:, None] / rows.shape[1]
        values[0][0] *= share > NEGLIGIBLE_SHARE  # an empty point costs nothing
        if valence is None:
            e = self._tamed(values, tables[-1], box, share, forces)
        else:
            if fine:
                valence += tables[0].total(MODEL, box, True)[:, None] / valence.shape[1]
            valence += tables[0].total(_augmented_core, box, True)[:, None] / valence.shape[1]
            e, by_total = core_exchange(self._core_share, values[0], valence)
            e += self._tamed(values, tables[-1], box, share, forces)
            values[0] += by_total
            valence *= share
            for table in (_augmented_core, MODEL)[: 1 + fine] if forces is not None else ():
                forces += tables[0].forces(table, box, valence.mean(axis=1))
        for ions, derivatives in zip(tables, values, strict=True):
            derivatives *= share
            if forces is not None:
                forces += ions.forces(background, box, derivatives.mean(axis=1))
        if forces is not None:
            forces += tables[0].forces(LOG_SHARE, box, (e * coarse)[None]) * (-1 if fine else 1)
        if valence is not None:
            values[0] += valence
        return np.vdot(e, share) * points.grid.node_volume

    def _tamed(
        self, values: list[np.ndarray], ions: Ions, box: Box, share: np.ndarray, forces: np.ndarray | None
    ) -> np.ndarray:
        """`_integrand`, with what a meta-GGA with poles needs near PAW nuclei."""
        if not (functional(self.settings.xc).has_poles and any(map(TAME, ions.species))):
            return self._integrand(values)
        e, by_tame = tamed_integrand(self.settings.xc, values[0], values[1][0], ions.total(TAME, box)[0])
        if forces is not None:
            forces += ions.forces(TAME, box, (by_tame * share)[None])
        return e
