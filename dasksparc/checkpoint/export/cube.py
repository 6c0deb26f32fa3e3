"""A store's fields as Gaussian cube files, in atomic units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

from dasksparc.checkpoint.export.cube_layout import cube_lines
from dasksparc.checkpoint.snapshot import Snapshot
from dasksparc.errors import InputError
from dasksparc.outputs import write_output
from dasksparc.physics.analysis.electrostatics import molecular_potential
from dasksparc.physics.model.problem import Problem
from dasksparc.physics.terms.catalogue import local_potential
from dasksparc.result.excited import PARTS, TransitionOrbitals
from dasksparc.result.orbitals import chosen_states
from dasksparc.views.panels import page_of

SPINS = {1: [""], 2: ["up", "down"]}


@dataclass(frozen=True)
class Cube:
    name: str
    about: str
    values: Callable[[], np.ndarray]  # called as each is written, so that one is in memory at a time
    problem: Problem | None = None  # if its grid is not the ground state's


def chosen_cubes(
    found: Snapshot, density: bool = False, spin_density: bool = False, potential: bool = False,
    orbitals: Sequence[str] = (), electrostatic: bool = False, excited: Sequence[str] = (),
) -> list[Cube]:
    """With nothing chosen, the density and any spin density. What cannot be had is refused before a file is made."""
    values, problem = found.state.density, found.problem
    if values is None:
        raise InputError(f"{found.path} holds no density yet. Wait for its next checkpoint, or go on with "
                         "`dasksparc resume`.")
    if not (density or spin_density or potential or orbitals or electrostatic or excited):
        density, spin_density = True, problem.spins == 2
    if spin_density and problem.spins == 1:
        raise InputError(f"The run in {found.path} has no spin, so no spin density. Run it with --polarized or --spin.")
    cubes = []
    if density:
        cubes.append(Cube("density", "valence density in electrons/Bohr^3", lambda: values.sum(axis=0)))
    if spin_density:
        cubes.append(Cube("spin-density", "up less down density in electrons/Bohr^3", lambda: values[0] - values[1]))
    if potential:
        made = cache(lambda: local_potential(problem, values, found.state.subspace.matrices))  # not in stores
        cubes += [_of_spin(problem, spin, "potential", "local Kohn-Sham potential in Ha", made)
                  for spin in range(problem.spins)]
    if electrostatic:
        cubes.append(Cube("electrostatic-potential", "electrostatic potential of the ions and electrons in Ha/e",
                          lambda: molecular_potential(problem, values.sum(axis=0))))
    return cubes + (_orbitals(found, orbitals) if orbitals else []) + (_excited(found, excited) if excited else [])


def _of_spin(problem: Problem, spin: int, name: str, about: str, both: Callable[[], np.ndarray]) -> Cube:
    word = SPINS[problem.spins][spin]
    return Cube(f"{name}-{word}" if word else name, f"spin-{word} {about}" if word else about, lambda: both()[spin])


def _orbitals(found: Snapshot, choices: Sequence[str]) -> list[Cube]:
    stored, levels, filling = found.stored_orbitals, found.state.subspace.levels, found.state.subspace.filling
    if stored is None or levels is None or filling is None:
        raise InputError(f"{found.path} holds no orbitals. They are stored at each checkpoint, if the workers share "
                         "the store's file system; `dasksparc resume` with a tighter --tolerance makes them.")
    cubes, lag = [], " (NOT CONVERGED: from an earlier iteration than its level)" * found.orbitals_lag
    for spin, occupations in enumerate(filling.occupations):
        shares = occupations[: stored.shape[1]] * len(levels) / 2
        for state in chosen_states(choices, shares):
            about = (f"orbital {state} in Bohr^-3/2, level {levels[spin, state - 1]:.6f} Ha, "
                     f"occupation {occupations[state - 1]:.4f}{lag}")
            cubes.append(_of_spin(found.problem, spin, f"orbital-{state}", about, partial(stored.read, state - 1)))
    if not cubes:
        raise InputError("--orbitals names no state. Give numbers from 1, homo, lumo+1, or a range such as 2:lumo.")
    return cubes


def _excited(found: Snapshot, choices: Sequence[str]) -> list[Cube]:
    if not (stored := TransitionOrbitals.of(found.problem, found.progress.arrays)):
        raise InputError(f"{found.path} holds no excited states. Give the store of a finished `dasksparc excitations`.")
    words, count = " ".join(choices).replace(",", " ").lower().split(), len(stored.values)
    if not words or not all(word == "all" or word.isdecimal() and 1 <= int(word) <= count for word in words):
        raise InputError(f"--excited-states takes numbers from 1 to {count}, with commas between, or all.")
    return [Cube(f"state-{state}-{part}", f"{part} of excited state {state}, a natural transition orbital in Bohr^-3/2",
                 partial(np.asarray, values), stored.problem)
            for state in (range(1, count + 1) if "all" in words else sorted(set(map(int, words))))
            for part, values in zip(PARTS, stored.values[state - 1], strict=True)]


def verdict(found: Snapshot) -> str:
    """Of the SCF, and of a relaxation or a band too."""
    state = found.state
    if not state.records:
        return "NOT CONVERGED (the first guess)"
    if not state.converged(found.problem):
        return f"NOT CONVERGED (residual {state.residual:.1e})"
    page = page_of(found.progress.task)
    if (search := page.search or page.unfinished) and found.status != "converged":
        return f"NOT CONVERGED (the {search} is unfinished)"
    return "converged"


def write(path: Path, found: Snapshot, cube: Cube) -> None:
    problem, values = cube.problem or found.problem, cube.values()
    title = " ".join((problem.title or problem.formula).split())  # the format has one line for it
    lines = cube_lines(problem, values, f"{verdict(found)}: {cube.about}; {title}")
    write_output(path, "cube", (line.encode("ascii", "replace").decode() for line in lines))
