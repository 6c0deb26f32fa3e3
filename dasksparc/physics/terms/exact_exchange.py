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
from dasksparc.physics.exchange.interaction import Interaction
from dasksparc.physics.exchange.plan import Budget
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.terms.electrostatic import POISSON_ORDER
from dasksparc.physics.terms.interface import PairTerm

STIFFNESS = 1.3  # of exact exchange's response, over the LDA's
HOLE = 1.5  # Bohr: a typical distance between an electron and its exchange hole
THIN = 1e-3  # electrons/Bohr³, below which the LDA would respond far too much


class ExactExchange(PairTerm):
    name = "exact_exchange"
    extra_copies = 3  # at the peak there are X, χ, the sums of the pairs, W and R

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        return super().of(problem) if functional(problem.settings.xc).hybrid else None

    def interaction(self) -> Interaction:
        """With the Laplacian of the electrostatic term, whose self-interaction it must cancel."""
        order = max(self.grid.order, POISSON_ORDER) if self.settings.smooth else self.grid.order
        return Interaction(replace(self.grid, order=order), functional(self.settings.xc).exact_exchange,
                           self.ions.compensation)

    def budget(self, tolerance: float, lasting: bool) -> Budget:
        """Two orbitals add α (ij|ij) to the energy for each spin."""
        alpha, beta, _ = functional(self.settings.xc).exact_exchange
        strength = 2 * max(abs(alpha), abs(alpha + beta))
        return Budget(tolerance, tolerance * len(self.ions.positions) / strength, lasting)

    def local_model(self, density: np.ndarray) -> np.ndarray:
        """The LDA's exchange potential."""
        alpha, beta, omega = functional(self.settings.xc).exact_exchange
        share = alpha + beta * math.erfc(omega * HOLE)
        return -STIFFNESS * share * np.cbrt(3 / np.pi * (len(density) * density.clip(0) + THIN))
