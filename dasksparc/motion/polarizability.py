"""The static polarizability, from central differences of the dipole: α_ij = ∂μ_i/∂F_j."""

from dataclasses import replace
from functools import cache

import numpy as np

from dasksparc.motion.options import PolarizabilityOptions
from dasksparc.motion.surface import Surface
from dasksparc.motion.survey import Chain

MORE_VACUUM = 3.5  # Bohr: a field moves the thin tail of the density most, where it has the longest lever


def polarise(surface: Surface, options: PolarizabilityOptions) -> None:
    """In the field of the settings, and then with each of its components raised and lowered."""
    atoms, problem = surface.start(), surface.solver.problem
    surface.advance(problem.positions)
    surface.report(atoms)
    seed, settings = cache(surface.seed), problem.settings
    changes = [sign * options.field_step * axis for axis in np.eye(3) for sign in (1, -1)]
    fields = (np.add(settings.field or 0.0, change).tolist() for change in changes)
    chains = [Chain({number: replace(problem, settings=settings.replace(field=field))}, seed)
              for number, field in enumerate(fields, 1)]
    with surface.side_by_side(chains):
        for _ in chains:
            surface.advance(problem.positions)
            surface.report(atoms)


def tensor(dipoles: np.ndarray, field_step: float) -> np.ndarray:
    """In Bohr³, from the dipoles at all the fields of `polarise`."""
    slopes = (dipoles[1::2] - dipoles[2::2]) / (2 * field_step)
    return (slopes + slopes.T) / 2
