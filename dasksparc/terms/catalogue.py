"""The list of terms. Nothing else in the package names one."""

import numpy as np

from dasksparc.model.problem import Problem
from dasksparc.terms.electric_field import ElectricField
from dasksparc.terms.electrostatic import PseudochargeElectrostatics
from dasksparc.terms.interface import DensityTerm, Slab, Term, total_potential
from dasksparc.terms.ions import PseudochargeRepulsion
from dasksparc.terms.non_local import NonLocal
from dasksparc.terms.xc import ExchangeCorrelation

TERMS: list[type[Term]] = [PseudochargeElectrostatics, ExchangeCorrelation, PseudochargeRepulsion, NonLocal,
                           ElectricField]


def terms_of(problem: Problem) -> tuple[Term, ...]:
    return tuple(term for kind in TERMS if (term := kind.of(problem)))


def local_potential(problem: Problem, density: np.ndarray) -> np.ndarray:
    """For each spin, in this process and in one piece."""
    planes = problem.grid.box[0]
    return total_potential(density.shape, (term.potential(Slab(planes, planes, density, term.place(planes)))
                                           for term in terms_of(problem) if isinstance(term, DensityTerm)))
