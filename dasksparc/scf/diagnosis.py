"""Warnings about an answer, found before and after the SCF."""

import re
from collections.abc import Iterator

import numpy as np
from ase.data import atomic_numbers, ground_state_magnetic_moments

from dasksparc.functionals.names import BUILT_IN, functional
from dasksparc.physics.grid.domain import Domain
from dasksparc.physics.model.accuracy import LEVELS
from dasksparc.physics.model.defaults import multipole_reach
from dasksparc.physics.model.problem import Problem
from dasksparc.scf.loop import State
from dasksparc.scf.strategy import SMALL_MOLECULE

EDGE_LAYER = 1.0  # Bohr
NEAR_FACE = 4.0  # Bohr


def notes_before(problem: Problem) -> Iterator[str]:
    chosen = functional(problem.settings.xc)
    if problem.settings.xc in ("svwn", "lsda"):
        yield f"{problem.settings.xc.upper()} has VWN's RPA fit, as in Gaussian. For their fifth fit, give svwn5."
    if isinstance(liquid := problem.settings.solvent, str):
        yield f"The solvent is {liquid}, by the SMD model."
    elif liquid:
        yield f"The solvent is a dielectric of permittivity {liquid:g} in water's cavity, with no first shell."
    made_for = {potential.xc.split("_")[0] for potential in problem.potentials if not potential.augmentation}
    if chosen.name not in BUILT_IN and chosen.potentials in made_for:
        yield f"Potentials made for {chosen.potentials.upper()} are used with {chosen.name.upper()}, as is usual."


def warnings_before(problem: Problem) -> Iterator[str]:
    settings, chosen = problem.settings, functional(problem.settings.xc)
    for potential in dict.fromkeys(problem.potentials):
        matches = potential.xc.split("_")[0] == chosen.potentials or potential.xc.lower() == chosen.name
        if not (matches or potential.augmentation):
            yield (f"The {potential.element} potential {potential.name} was made for {potential.xc}, but this run "
                   f"uses {settings.xc}. Give a matching potential with --pseudo.")
    if chosen.lacks:
        yield (f"{settings.xc} is only half of a functional: it has no {chosen.lacks}. Unless that is meant, give both "
               "halves, as in gga_x_b88+gga_c_lyp, or a whole functional's name.")
    if chosen.dispersion and "(" in chosen.name and not chosen.name.startswith("hse-sparc"):
        yield (f"The dispersion correction keeps the damping that was fitted to {chosen.dispersion.functional} with "
               f"its usual parameters, which {settings.xc} changes.")
    if re.match(r"m06(?!-2x)", chosen.name) and any(p.element == "H" and p.augmentation for p in problem.potentials):
        yield (f"With PAW, {chosen.name} puts H₂ about 3 kcal/mol too low, and other bonds to hydrogen may be off too. "
               "Compare with --pseudo spms.")
    if settings.boundary == "multipole" and multipole_reach(problem.grid, problem.positions) > 1:
        yield ("Some atoms are farther from the box's centre than its nearest face is, so the multipole series for "
               "the boundary potential does not converge there. Use --boundary direct.")
    if settings.polarized and not (problem.moments.any() or settings.stability) and settings.spin is None:
        yield "Both spins start equal and may stay so. Give initial moments or --spin to find a magnetic state."
    if not settings.polarized and round(problem.electrons) % 2:
        yield "The number of electrons is odd, but spin is off. Turn it on for the true ground state."
    elif (not (settings.polarized or settings.charge) and settings.spin is None and len(problem.symbols) == 1
          and (unpaired := ground_state_magnetic_moments[atomic_numbers[problem.symbols[0]]])):
        yield (f"A free {problem.symbols[0]} atom has {unpaired:g} unpaired electrons, but spin is off. Give "
               f"--spin {unpaired:g} for its ground state, or --spin 0 if a closed shell is meant.")
    if (spin := settings.spin) and not spin.is_integer() and problem.electrons.is_integer():
        meant = f"For S = {spin:g}, give --spin {2 * spin:g} or --multiplicity {2 * spin + 1:g}."
        yield (f"A spin of {spin:g} asks for a fractional number of unpaired electrons, which no molecule has. Spin "
               f"counts them, so it is 2S. {meant if (2 * spin).is_integer() else 'Give a whole number.'}")


def warnings_about_positions(problem: Problem) -> Iterator[str]:
    clearance = problem.grid.clearance(problem.positions)
    if clearance.min() < NEAR_FACE:
        atom = int(clearance.argmin())
        yield (f"Atom {atom} ({problem.symbols[atom]}) is within {NEAR_FACE:g} Bohr of the box's edge, which "
               "pushes on it. Start again with a larger vacuum.")


def warnings_after(problem: Problem, state: State) -> Iterator[str]:
    levels, filling = state.subspace.levels, state.subspace.filling
    assert levels is not None and filling and state.density is not None
    allowed = LEVELS[problem.settings.accuracy].edge_electrons  # the box raises the energy by about 1 Ha for each
    if edge_electrons(problem, state.density) > allowed * len(problem.symbols) ** (2 / 3):
        yield "The density reaches the box's edge, which raises the energy. Use a larger vacuum or cell."
    share = filling.occupations * problem.spins / 2
    field = problem.settings.field
    if field and levels[share > 0.01].max(initial=-1) > -np.abs(field) @ problem.grid.lengths / 2:
        yield ("The field takes the potential at the box's edge below the highest occupied level, so electrons may "
               "leave the molecule. Use a weaker field or a smaller box.")
    if not state.converged(problem):
        return
    if levels[share > 0.01].max(initial=-1) > 0:
        yield ("The highest occupied level is above zero: only the box binds those electrons, and the result depends "
               "on its size. LDA and PBE often fail to bind anions.")
    open_shell = filling.partly_filled(0.1) and problem.settings.smearing <= 0.002
    if open_shell and problem.spins == 1:
        yield ("Levels at the Fermi energy are partly filled, as in an open shell, but spin is off. "
               "Try --spin, or initial moments.")
    elif open_shell and len(problem.symbols) <= SMALL_MOLECULE and _whole_electrons(problem):
        shares = ", ".join(f"{each:.2f}" for each in share[abs(share - 0.5) < 0.49])
        yield (f"Levels at the Fermi energy share electrons, with occupations of {shares}. So this is an average over "
               "several electronic states, and one with whole occupations or another spin may be lower. Compare "
               "several values of --spin, other starting --moments, a smaller --smearing, or a less symmetric "
               "geometry.")


def _whole_electrons(problem: Problem) -> bool:
    """Else it is the user who asked for fractions."""
    return problem.electrons.is_integer() and float(problem.settings.spin or 0).is_integer()


def edge_electrons(problem: Problem, density: np.ndarray) -> float:
    """The electrons within EDGE_LAYER of the zeros that surround the orbitals."""
    grid, total = problem.grid, density.sum(axis=0)
    electrons = 0.0
    for axis, spacing in enumerate(grid.spacing):
        profile = total.sum(axis=tuple({0, 1, 2} - {axis})) * grid.node_volume
        weights = np.clip(EDGE_LAYER / spacing - 0.5 - np.arange(len(profile)), 0, 1)
        electrons += float(profile @ (weights + weights[::-1]))
    if (radii := problem.radii) is not None:
        inner = Domain.around(grid, problem.positions, radii - EDGE_LAYER)
        electrons += float(total.sum(where=~inner.mask)) * grid.node_volume
    return electrons
