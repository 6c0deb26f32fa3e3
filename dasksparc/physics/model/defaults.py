"""Choices that need no expert, and the checks that come before heavy work."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase.data import atomic_numbers, ground_state_magnetic_moments

from dasksparc.errors import InputError
from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.grid.mesh import Grid
from dasksparc.physics.model.accuracy import default_spacing, default_vacuum, level_settings
from dasksparc.physics.model.problem import Problem, check_inside, least_clearance
from dasksparc.physics.model.spheres import sphere_radii
from dasksparc.physics.solvation.first_shell import routine
from dasksparc.pseudo.library import find_potentials
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.settings import Settings

MOST_NODES = 10**9  # the kernels index an orbital with 32 bits
LEEWAY = 1.0  # Bohr, by which atoms may move before a solvent's cavity leaves the default box
MOST_STATES = 50_000
WORTH_SPHERES = 0.9  # the share of the box below which orbitals are kept only near atoms
MULTIPOLE_REACH = 0.6  # of the distance from the box's centre to its nearest face
# Bohr. A reference charge narrower than two spacings makes forces noisy, and one wider than half of H₂'s bond overlaps.
REFERENCE_RADII = 0.5, 0.7

PAPER = {"mixing_variable": "potential", "mixing_weight": 0.3, "mixing_history": 7, "screening": 0.0, "degree": 20,
         "filter_cutoff": 0.1}


def resolve(
    symbols: Sequence[str], positions: np.ndarray, moments: np.ndarray, settings: Settings, title: str = ""
) -> Problem:
    settings = settings.replace(**{name: value for name, value in level_settings(settings).items()
                                   if name not in settings.model_fields_set})
    if not settings.pseudo and settings.smooth:
        settings = settings.replace(pseudo="paw")
    potentials = tuple(find_potentials(symbols, settings.pseudo, settings.xc))
    if not settings.smooth and any(potential.augmentation for potential in potentials):
        raise InputError("PAW data sets need the smooth discretisation. Give --discretisation smooth, or "
                         "norm-conserving potentials such as --pseudo spms.")
    valences = np.array([potential.valence for potential in potentials])
    electrons = valences.sum() - (settings.charge or 0)
    _check_electrons(valences, electrons, moments, settings)
    polarized, moments = _spin(symbols, valences, electrons, moments, settings)
    grid, vacuum = _grid(positions, potentials, settings)
    check_inside(symbols, positions, grid, settings)
    if isinstance(settings.solvent, str):
        routine()  # or it is missing

    unpaired = abs(moments.sum()) if settings.spin is None else settings.spin
    chosen: dict[str, Any] = {
        "charge": 0.0,
        "discretisation": "smooth" if settings.smooth else "paper",
        "domain": _domain(grid, positions, potentials, settings.replace(vacuum=vacuum)),
        "polarized": polarized,
        "boundary": "multipole" if multipole_reach(grid, positions) <= MULTIPOLE_REACH else "direct",
        "reference_radius": min(max(2 * max(grid.spacing), REFERENCE_RADII[0]), REFERENCE_RADII[1]),
        "states": _states(electrons, unpaired, grid, settings),
        **_mixing(settings),
    }
    box = {"spacing": max(grid.spacing), "vacuum": vacuum, "cell": tuple(grid.lengths),
           "intervals": tuple(n - 1 for n in grid.shape)}
    given = settings.model_dump(exclude_none=True)
    resolved = Settings.of(**chosen | (PAPER if settings.solver == "paper" else {}) | given | box)
    return Problem(tuple(symbols), np.array(positions, float), moments, potentials, grid, resolved, title)


def _domain(grid: Grid, positions: np.ndarray, potentials: tuple[Pseudopotential, ...], settings: Settings) -> str:
    if settings.domain or settings.solver == "paper":
        return settings.domain or "box"
    spheres = Domain.around(grid, positions, sphere_radii(grid, positions, potentials, settings))
    return "spheres" if spheres.share() < WORTH_SPHERES else "box"


def multipole_reach(grid: Grid, positions: np.ndarray) -> float:
    """The multipole series converges on every face only while this is below 1."""
    return float(np.linalg.norm(positions - grid.centre, axis=1).max() / (grid.lengths.min() / 2))


def _check_electrons(valences: np.ndarray, electrons: float, moments: np.ndarray, settings: Settings) -> None:
    charge, spin, total = settings.charge or 0, settings.spin, valences.sum()
    if electrons < 1e-6:
        raise InputError(f"A charge of {charge:+g} leaves no electrons: the atoms have {total:g} valence electrons. "
                         "Give a smaller charge.")
    if -charge > max(total, 2 * len(valences)):
        raise InputError(f"A charge of {charge:+g} adds more electrons than {len(valences)} atoms can bind. "
                         "Give the net charge, such as -1 for an anion.")
    if spin is not None and spin > electrons:
        raise InputError(f"{spin:g} unpaired electrons are more than the {electrons:g} there are. Give a smaller spin.")
    if spin is not None and spin.is_integer() and float(electrons).is_integer() and (electrons - spin) % 2:
        raise InputError(
            f"{electrons:g} electrons cannot leave {spin:g} unpaired. Spin counts unpaired electrons (0 for a singlet, "
            f"1 for a doublet, 2 for a triplet): give an {'odd' if electrons % 2 else 'even'} one, "
            "or change the charge. The multiplicity is one more than the spin."
        )
    if (excess := np.flatnonzero(abs(moments) > valences + 1e-9)).size:
        atom = excess[0]
        raise InputError(f"Atom {atom} has an initial moment of {moments[atom]:g} but {valences[atom]:g} valence "
                         "electrons. Give it a smaller moment.")


def _spin(
    symbols: Sequence[str], valences: np.ndarray, electrons: float, moments: np.ndarray, settings: Settings
) -> tuple[bool, np.ndarray]:
    """Whether the spins may differ, and the moments to start from."""
    odd = round(electrons) % 2 == 1
    polarized = settings.polarized
    if polarized is None:
        polarized = bool(settings.spin or moments.any() or odd or settings.stability)
    if not polarized:
        return False, np.zeros(len(valences))
    if len(symbols) == 1 and not moments.any() and not settings.charge:  # Hund's rule
        moments = ground_state_magnetic_moments[[atomic_numbers[symbols[0]]]]
    total = settings.spin if settings.spin is not None else moments.sum() if moments.any() else min(odd, electrons)
    if settings.spin and moments.sum() < 0:
        moments = -moments  # a fixed moment points up
    carriers = abs(moments) if moments.any() else valences
    return True, moments + (total - moments.sum()) * carriers / carriers.sum()


def _grid(
    positions: np.ndarray, potentials: tuple[Pseudopotential, ...], settings: Settings
) -> tuple[Grid, float | None]:
    """The grid, and the vacuum if that set the box. A spacing divides a cell, and a vacuum takes the place of one."""
    spacing = settings.spacing or default_spacing(potentials, settings)
    if settings.cell and settings.intervals and not settings.spacing:
        spacing = float(max(np.divide(settings.cell, settings.intervals)))
    vacuum = settings.vacuum
    if settings.cell and not vacuum:
        origin, lengths = np.zeros(3), np.array(settings.cell)
        intervals = np.ceil(lengths / spacing - 1e-9)
        if settings.intervals and not settings.spacing:
            intervals = np.array(settings.intervals, float)
    else:
        least = least_clearance([potential.element for potential in potentials], spacing, settings).max() + LEEWAY
        vacuum = vacuum or max(default_vacuum(positions, potentials, settings), math.ceil(4 * least) / 4)
        intervals = np.ceil((np.ptp(positions, axis=0) + 2 * vacuum) / spacing - 1e-9)
        lengths = intervals * spacing
        origin = (positions.min(axis=0) + positions.max(axis=0) - lengths) / 2
    steps = lengths / intervals
    nodes = " × ".join(f"{n + 1:.0f}" for n in intervals)
    if np.prod(intervals + 1) > MOST_NODES:
        raise InputError(f"The grid would have {nodes} nodes, and the limit is {MOST_NODES:.0e}. Check the unit of the "
                         "coordinates, or give a larger spacing or a smaller box.")
    if intervals.min() < 4 or not 0.02 <= steps.max() <= 2:
        raise InputError(f"A grid of {nodes} nodes, {steps.max():.3g} Bohr apart, cannot describe atoms. "
                         "Use a spacing between 0.1 and 0.6 Bohr and a box of at least 10 Bohr.")
    grid = Grid(tuple(origin.tolist()), tuple(steps.tolist()), tuple(int(n) + 1 for n in intervals))
    return replace(grid, order=settings.order, fitted=settings.smooth), vacuum


def _states(electrons: float, unpaired: float, grid: Grid, settings: Settings) -> int:
    needed = math.ceil((electrons + (settings.spin or 0)) / 2 - 1e-9)
    if settings.states and settings.states < needed:
        raise InputError(f"{settings.states} states cannot hold {electrons:g} electrons. "
                         f"Ask for more than {needed}, or leave the number of states unset.")
    occupied = math.ceil((electrons + unpaired) / 2 - 1e-9)
    spare = 30 if settings.solver == "paper" else 3 + math.ceil(0.08 * occupied)
    states = settings.states or occupied + spare
    if states > (limit := min(MOST_STATES, grid.size // 4)):
        raise InputError(f"{states} states are more than the limit of {limit} for this grid. "
                         "Ask for fewer states, or use a finer grid.")
    return states


def _mixing(settings: Settings) -> dict[str, Any]:
    if settings.mixing_variable == "potential":
        return {"mixing_weight": 0.3, "mixing_history": 7, "screening": 0.0}
    return {"mixing_variable": "density", "mixing_weight": 0.9, "mixing_history": 7, "screening": 1.3}
