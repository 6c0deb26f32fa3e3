"""What the grid needs to know of one pseudopotential: its tables, ready to interpolate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dasksparc.physics.grid.radial import Multiplet, Radial, nodes_needed
from dasksparc.physics.ions.compensation import Multipoles
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.pseudo_atom import PseudoAtom, Shell, pseudo_atom

Channels = tuple[tuple[float, Multiplet], ...]


@dataclass(frozen=True, eq=False)
class Species:
    """What both discretisations have."""

    valence: float
    core_density: Radial | None
    atom_density: Radial
    open_shell: Radial  # the density of one unpaired electron
    projectors: Channels  # with γ
    orbitals: Channels  # with the atom's level
    multipoles: Multipoles | None  # of a PAW atom's compensation charge


def shared_tables(potential: Pseudopotential, negligible_core: float) -> dict[str, Any]:
    """The fields of `Species`, but for its projectors and multipoles."""
    atom, core, step = pseudo_atom(potential), potential.core_density, potential.step
    return {
        "valence": potential.valence,
        "core_density": None if core is None else Radial.through(core[: nodes_needed(core, negligible_core)], step),
        "atom_density": Radial.through(atom.density[: nodes_needed(atom.density, 1e-8)], atom.step),
        "open_shell": _open_shell(atom),
        "orbitals": tuple((shell.level, _confined(shell, atom)) for shell in atom.shells),
    }


def unpaired_shares(atom: PseudoAtom) -> np.ndarray:
    """Each shell counts as far as Hund's rule would polarise it; in a closed-shell atom, the highest one does."""
    weights = np.array([min(shell.occupation, 4 * shell.l + 2 - shell.occupation) for shell in atom.shells], float)
    weights[sum(shell.occupation > 0 for shell in atom.shells) - 1] += 0.01
    return weights / weights.sum()


def _open_shell(atom: PseudoAtom) -> Radial:
    weights, shells = unpaired_shares(atom), atom.shells
    density = weights @ np.square([shell.values for shell in shells]) / (4 * np.pi)
    return Radial.through(density[: nodes_needed(density, 1e-8)], atom.step)


def _confined(shell: Shell, atom: PseudoAtom) -> Multiplet:
    """An atomic orbital for the first guess, brought smoothly to zero where a thousandth of its weight remains."""
    r = atom.step * np.arange(len(shell.values))
    weight = np.cumsum((r * shell.values) ** 2)
    end = min(np.searchsorted(weight, 0.999 * weight[-1]) + round(1.5 / atom.step), round(9 / atom.step), len(r) - 1)
    taper = np.sin(np.pi / 2 * np.minimum((r[end] - r[: end + 1]) / 2, 1)) ** 2
    return Multiplet.through(shell.l, shell.values[: end + 1] * taper, atom.step)
