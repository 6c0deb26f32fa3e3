"""From the tables that a reader found to a checked `Pseudopotential`."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers

from dasksparc.errors import InputError
from dasksparc.pseudo.potential import Projector, Pseudopotential
from dasksparc.pseudo.radial import even_limit
from dasksparc.pseudo.spacing import estimate_spacing

_VANISHED = 1e-8  # Bohr^-3/2, for a projector of unit norm
_LARGEST = 1e12  # far above any entry of a real table, and far below overflow
_STATED_SPACING = re.compile(r"\(1e-4\s+Ha/atom\s+accuracy,\s+12th\s+order\s+FD\):\s*(0\.\d+)\s+Bohr", re.IGNORECASE)


def damaged(name: str, cause: str) -> InputError:
    return InputError(f"{name} is damaged: {cause}. Fetch or generate the file again.")


def truncated(name: str, place: str) -> InputError:
    return InputError(f"{name} is truncated: it ends in {place}. Fetch or copy the file again.")


def unsupported(name: str, kind: str) -> InputError:
    return InputError(
        f"{name} is {kind}, which dasksparc cannot use. Give a norm-conserving potential without spin-orbit terms, "
        "as a psp8 or UPF file, or leave `pseudo` out for the default PAW data sets."
    )


def check_size(name: str, *tables: np.ndarray | float | None) -> None:
    if not all(np.all(np.abs(table) < _LARGEST) for table in tables if table is not None):
        raise damaged(name, "it holds an absurdly large number")


def assemble(
    *,
    element: str,
    valence: float,
    step: float,
    local: np.ndarray,
    projectors: Iterable[tuple[int, float, np.ndarray]],
    core_density: np.ndarray | None,
    xc: str,
    comments: str,
    name: str,
    source: bytes,
) -> Pseudopotential:
    """`projectors` are (l, γ, r β). `comments` is the part of the file that may state a spacing."""
    projectors = [(l, energy, table) for l, energy, table in projectors if energy and abs(table).max() > 1e-20]
    if not 0 < valence < atomic_numbers[element] + 1:
        raise damaged(name, f"{element} cannot have a valence charge of {valence:g}")
    check_size(name, local, core_density, *(part for projector in projectors for part in projector))
    radii = step * np.arange(len(local))
    far_charge = -local[-1] * radii[-1]
    if abs(far_charge - valence) > 1e-3 * valence:
        raise unsupported(
            name,
            f"a potential with a non-Coulombic tail (self-interaction-corrected, or damaged: it ends as a charge of "
            f"{far_charge:.4g}, but its valence is {valence:g})",
        )
    stated = _STATED_SPACING.search(comments)
    potential = Pseudopotential(
        element=element,
        valence=valence,
        step=step,
        local=np.ascontiguousarray(local),
        projectors=tuple(_projector(l, energy, table, radii) for l, energy, table in projectors),
        core_density=core_density if core_density is not None and core_density.any() else None,
        xc=xc,
        spacing=float(stated[1]) if stated else 0.0,
        name=name,
        source=source,
    )
    return potential if potential.spacing else replace(potential, spacing=estimate_spacing(potential))


def _projector(l: int, energy: float, table: np.ndarray, radii: np.ndarray) -> Projector:
    values = np.zeros_like(radii)
    values[1:] = table[1:] / radii[1:]
    if l == 0:
        values[0] = even_limit(values)
    norm = np.sqrt(radii[1] * table[1:] @ table[1:])
    last = np.flatnonzero(np.abs(values) >= _VANISHED * norm)[-1]
    values[last + 1 :] = 0
    return Projector(l, float(energy), values, float(radii[min(last + 1, len(radii) - 1)]))
