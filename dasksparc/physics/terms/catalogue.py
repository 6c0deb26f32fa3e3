"""The list of terms. Nothing else in the package names one."""

import numpy as np

from dasksparc.errors import InputError
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.terms.augmentation import AugmentedWaves
from dasksparc.physics.terms.dispersion import DispersionCorrection
from dasksparc.physics.terms.electric_field import ElectricField
from dasksparc.physics.terms.electrostatic import GaussianElectrostatics, PseudochargeElectrostatics
from dasksparc.physics.terms.exact_exchange import ExactExchange
from dasksparc.physics.terms.interface import DensityTerm, OnSiteTerm, Slab, Term, total_potential
from dasksparc.physics.terms.ions import GaussianRepulsion, PseudochargeRepulsion
from dasksparc.physics.terms.non_local import BandLimitedNonLocal, NonLocal
from dasksparc.physics.terms.short_range import ShortRange
from dasksparc.physics.terms.solvent import FirstShell, ReactionField
from dasksparc.physics.terms.variables import TermSet
from dasksparc.physics.terms.xc import ExchangeCorrelation, RefinedExchangeCorrelation

TERMS: list[type[Term]] = [
    AugmentedWaves,
    GaussianElectrostatics, RefinedExchangeCorrelation, ShortRange, GaussianRepulsion, BandLimitedNonLocal,  # smooth
    PseudochargeElectrostatics, ExchangeCorrelation, PseudochargeRepulsion, NonLocal,  # the paper's
    ElectricField, DispersionCorrection, ExactExchange, ReactionField, FirstShell,
]


def terms_of(problem: Problem) -> TermSet:
    terms = (term for kind in TERMS if (term := kind.of(problem)))
    return TermSet(tuple(sorted(terms, key=lambda term: not isinstance(term, OnSiteTerm))))


def local_potential(problem: Problem, density: np.ndarray, matrices: np.ndarray | None = None) -> np.ndarray:
    """For each spin, in this process and in one piece."""
    planes, terms = problem.grid.box[0], terms_of(problem)
    if terms.takes_tau:
        raise InputError(f"{problem.settings.xc} is a meta-GGA, whose potential is an operator and no field. Ask for "
                         "the electrostatic potential instead.")
    own = terms.by_name(terms.first_matrices(problem.moments) if matrices is None else matrices)
    made = (terms.contribution(term, Slab(planes, planes, density, term.place(planes), matrices=own))
            for term in terms.terms if isinstance(term, DensityTerm))
    return total_potential(density.shape, len(density), made)
