"""One pseudopotential in the smooth discretisation: functions whose sums do not depend on where the nodes lie.

The local potential is that of a Gaussian charge, and a rest of short range. What is sharp in that rest, and in the
density, lies in a sphere around the nucleus, where integrals are taken on a finer grid. The sphere's edge is soft, so
that each grid can integrate its share.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dasksparc.physics.grid.radial import Multiplet, Radial, nodes_needed
from dasksparc.physics.grid.refinement import RATIO
from dasksparc.physics.grid.special import erfc
from dasksparc.physics.ions.band_limit import STEP, confined_low_pass, low_pass, radii
from dasksparc.physics.ions.compensation import Multipoles
from dasksparc.physics.ions.species import Channels, Species, shared_tables
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.pseudo_atom import pseudo_atom
from dasksparc.pseudo.radial import resample

# In spacings:
GAUSSIAN_WIDTH = 2.4  # its spectrum has fallen to 1e-6 at the band's edge
PROJECTOR_MARGINS = 2.0, 3.5  # by which the projectors grow; least on a grid that is fine for them
PAW_MARGIN = 3.0  # the same for PAW's, which have more of the short waves
SPHERE_MARGIN, SPHERE_BLUR = 2.0, 1.5  # from the projectors to the middle of the sphere's edge; that edge's width

SMALLEST_CORE = 1.0  # Bohr, for a potential with few projectors or none
BONDED_HYDROGEN = 1.5  # its density near the nucleus, over the free atom's


@dataclass(frozen=True, eq=False)
class SmoothSpecies(Species):
    width: float  # a
    charge: Radial  # b_J = -Z exp(-r²/a²) / (√π a)³
    inner_potential: Radial  # the sphere's share of V_J + Z erf(r/a) / r
    outer_potential: Radial  # the rest of that
    log_coarse_share: Radial  # of an integral; the finer grid has the rest
    valence_model: Radial  # the density in the sphere, whose waves beyond the band the nodes cannot tell
    fine_density: Radial  # that and the core's


@lru_cache(maxsize=64)
def smooth_species(potential: Pseudopotential, spacing: float) -> SmoothSpecies:
    width, shared = GAUSSIAN_WIDTH * spacing, shared_tables(potential, 1e-9)
    charge = -potential.valence * np.exp(-((radii(4.6 * width) / width) ** 2)) / (np.sqrt(np.pi) * width) ** 3

    core_radius = max([SMALLEST_CORE, *(p.radius for p in potential.projectors)])
    middle, blur = core_radius + SPHERE_MARGIN * spacing, SPHERE_BLUR * spacing
    r = radii(middle + 3.3 * blur)
    coarse = np.maximum(erfc((middle - r) / blur) + erfc((middle + r) / blur), 1e-30)
    coarse /= coarse[-1]

    multipoles = Multipoles.of(potential.augmentation, spacing) if potential.augmentation else None
    outer = _short_range(potential, _local(potential, multipoles), width, spacing, r[-1])
    inner = outer[: len(r)] * (1 - coarse)
    outer[: len(r)] -= inner
    model = _band_limited_density(potential, spacing, r[-1]) * (1 - coarse)
    fine = model
    if (core := shared["core_density"]) and potential.core_density is not None:
        fine = resample(potential.radii, potential.core_density, radii(core.radius))
        fine = np.pad(fine, (0, max(len(r) - len(fine), 0)))
        fine[: len(r)] += model
    tables = {"charge": charge, "inner_potential": inner, "outer_potential": outer, "log_coarse_share": np.log(coarse),
              "valence_model": model, "fine_density": fine}
    shared |= {name: Radial.through(values, STEP) for name, values in tables.items()}
    return SmoothSpecies(**shared, projectors=_projectors(potential, spacing), width=width, multipoles=multipoles)


def _local(potential: Pseudopotential, multipoles: Multipoles | None) -> np.ndarray:
    """V_J, changed so that it keeps the atom's potential with a compensation charge of another width."""
    if not (multipoles and (own := potential.augmentation)):
        return potential.local
    r = np.maximum(potential.radii, 1e-7)
    return potential.local + own.charge * (erfc(r / multipoles.widths[0]) - erfc(r / own.width)) / r


def _short_range(
    potential: Pseudopotential, local: np.ndarray, width: float, spacing: float, least_radius: float
) -> np.ndarray:
    """V_J + Z erf(r/a) / r within the finer grid's band, brought to zero at its end."""
    step, count = potential.step, len(potential.local)
    r = np.maximum(step * np.arange(max(count, round(4.6 * width / step))), 1e-7)
    values = -potential.valence * erfc(r / width) / r
    values[:count] += local + potential.valence / r[:count]
    values = values[: nodes_needed(values, 1e-8)]
    radius = max(step * len(values), least_radius + 4 * spacing)
    values = low_pass(0, values, step, 1.1 * RATIO * np.pi / spacing, radius)
    return values * np.sin(np.pi / 2 * np.minimum(radii(radius)[::-1] / (3 * spacing), 1)) ** 2


def _band_limited_density(potential: Pseudopotential, spacing: float, radius: float) -> np.ndarray:
    """Of the atom's orbitals as far as the grid can hold them. Their squares have waves twice as short."""
    atom = pseudo_atom(potential)
    edge = 1.3 * np.pi / spacing
    density = sum(shell.occupation * low_pass(shell.l, shell.values, atom.step, edge, radius) ** 2
                  for shell in atom.shells if shell.occupation)
    return np.asarray(density) / (4 * np.pi) * (BONDED_HYDROGEN if potential.element == "H" else 1)


def _projectors(potential: Pseudopotential, spacing: float) -> Channels:
    reach, channels = max((p.radius for p in potential.projectors), default=0.0), []
    margin = float(np.clip(3 * (spacing / potential.spacing) ** 2, *PROJECTOR_MARGINS)) * spacing
    if potential.augmentation:
        margin = PAW_MARGIN * max(spacing, potential.spacing)
    for l in sorted({p.l for p in potential.projectors}):
        own = [p for p in potential.projectors if p.l == l]
        tables = np.array([p.values[: round(reach / potential.step) + 2] for p in own])
        limited = confined_low_pass(l, tables, potential.step, spacing, reach + margin)
        channels += [(p.energy, Multiplet.through(l, values, STEP)) for p, values in zip(own, limited, strict=True)]
    return tuple(channels)
