"""What default settings give, on molecules at random orientations. The figures of docs/accuracy.md.

    python -m benchmarks.accuracy STUDY... [--accuracy normal] [--orientations 3] [--threads N]
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.data import s22
from ase.units import Hartree, kcal, mol
from scipy.spatial.transform import Rotation

import dasksparc
from dasksparc.cluster.connection import local_client

KCAL = Hartree / (kcal / mol)
REACTIONS = [  # whose partners have different elements, and so different grids
    {"CO": -1, "H2": -2, "CH3OH": 1},
    {"N2": -1, "H2": -3, "NH3": 2},
    {"H2": -1, "Cl2": -1, "HCl": 2},
    {"SiH4": -1, "HF": -4, "SiF4": 1, "H2": 4},
]


def turned(atoms: Atoms, count: int) -> Iterator[Atoms]:
    for seed in range(count):
        yield Atoms(atoms.symbols, Rotation.random(random_state=seed).apply(atoms.positions))


def energy(atoms: Atoms, **keywords: Any) -> float:
    result = dasksparc.ground_state(atoms, **keywords)
    assert result.converged
    return result.free_energy


def dimer(count: int, **keywords: Any) -> None:
    """The S22 water dimer's interaction energy in kcal/mol. Each of the three runs has its own box."""
    for pair in turned(s22.create_s22_system("Water_dimer"), count):
        bond = energy(pair, **keywords) - energy(pair[:3], **keywords) - energy(pair[3:], **keywords)
        print(f"dimer {bond * KCAL:.3f}", flush=True)


def reactions(count: int, **keywords: Any) -> None:
    """Reaction energies in kcal/mol."""
    names = {name for reaction in REACTIONS for name in reaction}
    energies = {name: np.array([energy(one, **keywords) for one in turned(molecule(name), count)]) for name in names}
    for reaction in REACTIONS:
        print(reaction, np.round(KCAL * sum(n * energies[name] for name, n in reaction.items()), 3), flush=True)


def frequencies(name: str, start: Atoms) -> Callable[..., None]:
    def study(count: int, **keywords: Any) -> None:
        """In 1/cm, after a relaxation."""
        for atoms in turned(start, count):
            relaxed = dasksparc.relax(atoms, **keywords)
            found = dasksparc.vibrations(relaxed.atoms, **keywords)
            assert relaxed.converged and found.converged
            print(f"{name}: {len(relaxed.steps) - 1} steps to {relaxed.free_energy:.7f} Ha, {found.free_energy:.7f} "
                  "in its own box;", *found.frequencies.round(1), flush=True)

    return study


def dynamics(count: int, **keywords: Any) -> None:
    """500 steps of water at constant energy, from 300 K."""
    run = dasksparc.md(next(turned(molecule("H2O"), 1)), steps=500, **keywords)
    strayed = abs(run.total_energies - run.total_energies[0]).max() / 3
    drift = np.polyfit(np.linspace(0, 1, len(run.steps)), run.total_energies / 3, 1)[0]
    print(f"dynamics at {max(run.final.grid.spacing):.3f} Bohr: strays by {strayed:.1e} Ha/atom, drifts by {drift:.1e}")


STUDIES = {
    "dimer": dimer,
    "reactions": reactions,
    "water": frequencies("water", molecule("H2O")),
    "dimer-modes": frequencies("water dimer", s22.create_s22_system("Water_dimer")),
    "methanol": frequencies("methanol", molecule("CH3OH")),
    "dynamics": dynamics,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--accuracy", default="normal")
    parser.add_argument("--orientations", type=int, default=3)
    parser.add_argument("--threads", type=int, help="default: all cores")
    arguments = parser.parse_args()
    with local_client(threads=arguments.threads) as client:
        for chosen in arguments.studies:
            STUDIES[chosen](arguments.orientations, client=client, accuracy=arguments.accuracy)
