"""The spheres around the nuclei, in which the smooth discretisation integrates on a finer grid.

The density there is I (ρ - ρ_model) + ρ_model, where I interpolates. The nodes cannot tell the density's shortest
waves from longer ones, but those belong to the atoms, and so are nearly the model's.
"""

from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter

import numpy as np

from dasksparc.physics.grid.refinement import FinePoints, fine_points
from dasksparc.physics.ions.placement import Ions
from dasksparc.physics.ions.smooth import SmoothSpecies

MODEL = attrgetter("valence_model")


def sphere_points(ions: Ions[SmoothSpecies], planes: range) -> Iterator[tuple[FinePoints, Ions[SmoothSpecies]]]:
    """Batches of the points nearest to some planes, each with the ions as they lie on its grid."""
    radii = np.array([kind.log_coarse_share.radius for kind in ions.species])
    for points in fine_points(ions.grid, planes, ions.positions, radii):
        yield points, replace(ions, grid=points.grid)
