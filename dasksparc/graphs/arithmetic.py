"""Which shortcuts in arithmetic a pass takes. All are decided here, and docs/method.md describes them.

Each leaves an error that cancels or vanishes with the SCF's residual, so it changes the path and not the answer. Only
that of a hybrid's localised pairs stays, within a tolerance of its own.
"""

from dataclasses import dataclass

import numpy as np

from dasksparc.graphs import layout
from dasksparc.physics.model.accuracy import LEVELS
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.orbitals.integers import overlap_error
from dasksparc.physics.terms.catalogue import terms_of
from dasksparc.pseudo.pseudo_atom import pseudo_atom
from dasksparc.settings import Settings

SINGLE_PRECISION_REACH = 1e-5  # the residual at which a run that needs double precision changes over
ILL_CONDITIONED_REACH = 1e-2  # the same for an ill-conditioned one, whose occupations amplify rounding
SHALLOW = -1.2  # Ha: with no atomic level below it, filtered orbitals stay nearly orthogonal
SLACK = 0.01  # of the SCF's residual: what integers may add to it
FEWEST_TO_LOCALISE = 32  # states. Fewer span too small a molecule for boxes to save much.
LASTING_REACH = 3e-3  # the residual from which on a plan for the pairs is kept
EARLY_PAIRS = 10.0  # on the tolerance of the plans before that
FEWEST_TO_PERTURB = 512  # states
FEWEST_FOR_INTEGERS = 256  # states, below which rounding them takes longer than it saves


@dataclass(frozen=True)
class Arithmetic:
    """Of one pass; the defaults are plain. A worker whose processor lacks half precision or fast integers takes single
    precision in their place."""

    dtype: np.dtype = np.dtype(np.float64)  # noqa: RUF009 (of the orbitals; it is immutable)
    single_filter: bool = False  # whether the recurrence is in single precision, whatever the orbitals have
    rough_filter: bool = False
    residual_bits: int | None = None  # None: as many as the orbitals have
    integer_residual_product: bool = False
    overlap_error: float = 0.0  # what integers add to the overlap; 0 keeps them out of it
    rotation_error: float = 0.0  # the most that they may add to the orbitals; 0 keeps them out of the rotation
    eigenproblem_error: float = 0.0  # likewise, for a nearly diagonal eigenproblem's perturbation theory
    pair_tolerance: float = 0.0  # Ha/atom, for a new plan of exact exchange's pairs; 0 takes all pairs
    lasting_pairs: bool = False  # whether later passes may keep that plan

    @property
    def shortcuts(self) -> tuple[str, ...]:
        """By the names that results, stores and --dry-run give them."""
        taken = {
            "single_orbitals": self.dtype == np.float32,
            "single_filter": self.single_filter,
            "rough_filter": self.rough_filter,
            f"residuals_in_{self.residual_bits}_bits": self.residual_bits,
            "integer_residual_product": self.integer_residual_product,
            "integer_overlap": self.overlap_error,
            "integer_rotation": self.rotation_error,
            "perturbative_eigenproblem": self.eigenproblem_error,
            "localised_pairs": self.pair_tolerance,
        }
        return tuple(name for name, value in taken.items() if value)


def orbital_dtype(settings: Settings, least: float = 1.0, ill_conditioned: bool = False) -> np.dtype:
    """`least` is the SCF's smallest residual so far."""
    double = (settings.precision != "mixed" or settings.needs_double and least < SINGLE_PRECISION_REACH
              or ill_conditioned and least < ILL_CONDITIONED_REACH)
    return np.dtype(np.float64 if double else np.float32)


def choose(
    problem: Problem, states: int, points: int, dtype: np.dtype, error: float = 1.0, careful: bool = False
) -> Arithmetic:
    """`error` is the SCF's residual. A careful pass is one of guesses, or one that must give sharp orbitals."""
    if problem.settings.precision == "plain":
        return Arithmetic()
    pairs, rough, bits = terms_of(problem).needs_orbitals, not (careful or problem.settings.degree), None
    if dtype == np.float32 and problem.spins * states * points * dtype.itemsize >= layout.LARGE:
        # The residuals lack an operator that is made of orbitals, and so do not shrink as the SCF converges.
        bits = 16 if pairs or has_deep_levels(problem) else 8
    integers = bits is not None and states >= FEWEST_FOR_INTEGERS
    slack = SLACK * min(error, 1.0) if integers and rough else 0.0
    lasting = error < max(LASTING_REACH, 1e3 * problem.settings.tolerance)
    return Arithmetic(
        dtype=dtype,
        single_filter=True,
        rough_filter=rough,
        residual_bits=bits,
        integer_residual_product=integers and bits == 8,
        overlap_error=overlap_error(points) if bits == 8 and overlap_error(points) <= slack else 0.0,
        rotation_error=slack,
        eigenproblem_error=slack if states >= FEWEST_TO_PERTURB else 0.0,
        pair_tolerance=pair_tolerance(problem.settings, states) * (1 if lasting else EARLY_PAIRS) if pairs else 0.0,
        lasting_pairs=lasting,
    )


def pair_tolerance(settings: Settings, states: int) -> float:
    if settings.exchange_tolerance is not None:
        return settings.exchange_tolerance
    return LEVELS[settings.accuracy].exchange_tolerance if states >= FEWEST_TO_LOCALISE else 0.0


def has_deep_levels(problem: Problem) -> bool:
    """They make the Rayleigh-Ritz step cancel digits."""
    return any(shell.level <= SHALLOW for kind in set(problem.potentials) for shell in pseudo_atom(kind).shells)


def first_and_last(problem: Problem, points: int) -> list[Arithmetic]:
    """What to expect of an SCF that meets no difficulty."""
    return [choose(problem, problem.states, points, orbital_dtype(problem.settings, residual), residual)
            for residual in (1.0, problem.settings.tolerance)]
