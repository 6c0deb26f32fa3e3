"""Exact exchange between the valence orbitals of each spin.

    E = -½ Σ g_i f_j ∫∫ ψ_i(x) ψ_j(x) (α + β erfc ωr) / r ψ_i(x') ψ_j(x'),   r = |x - x'|

With PAW each pair has its compensation charges, and `augmentation` has the rest. Only those charges and the projections
move with the atoms, so there is no force without them.
"""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from dasksparc.functionals.names import functional
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.interaction import Interaction
from dasksparc.physics.terms.electrostatic import POISSON_ORDER
from dasksparc.physics.terms.interface import PairTerm

STIFFNESS = 1.3  # of exact exchange's response, over the LDA's
HOLE = 1.5  # Bohr: a typical distance between an electron and its exchange hole
LAG = 0.05  # of a drift, by which an old correction to the coarse grid moves the density in Hartree-Fock
COPIES = 5  # of the orbitals: X, W and R by block, beside the sums and guests of the ring
COARSE_COPIES = 4  # more with a coarse grid, as measured: X₀ and D X₀, and what is made while they are renewed
THIN = 1e-3  # electrons/Bohr³, below which the LDA would respond far too much


class ExactExchange(PairTerm):
    name = "exact_exchange"

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        return super().of(problem) if functional(problem.settings.xc).hybrid else None

    def interaction(self) -> Interaction:
        """With the Laplacian of the electrostatic term, whose self-interaction it must cancel."""
        order = max(self.grid.order, POISSON_ORDER) if self.settings.smooth else self.grid.order
        interaction = Interaction.of(replace(self.grid, order=order), *functional(self.settings.xc).exact_exchange)
        return replace(interaction, compensation=self.ions.compensation)

    def extra_copies(self, coarse_pairs: bool) -> int:
        return COPIES + COARSE_COPIES * coarse_pairs

    def lag(self, drift: float) -> float:
        alpha, beta, _ = functional(self.settings.xc).exact_exchange
        return LAG * max(alpha, alpha + beta) * drift

    def local_model(self, density: np.ndarray) -> np.ndarray:
        """The LDA's exchange potential."""
        alpha, beta, omega = functional(self.settings.xc).exact_exchange
        share = alpha + beta * math.erfc(omega * HOLE)
        return -STIFFNESS * share * np.cbrt(3 / np.pi * (len(density) * density.clip(0) + THIN))
