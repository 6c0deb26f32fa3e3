"""Troullier-Martins potentials in Kleinman-Bylander form, for the LDA of Perdew and Wang, as psp8 files."""

from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers

from dasksparc.errors import InputError, suggestion
from dasksparc.pseudo.all_electron import Atom, Orbital, hartree, solve_atom
from dasksparc.pseudo.configuration import (
    LETTERS,
    Configuration,
    capacity,
    ground_configuration,
    noble_core,
    parse_configuration,
    period,
    spell,
)
from dasksparc.pseudo.lda import lda
from dasksparc.pseudo.potential import MAKER
from dasksparc.pseudo.pseudo_atom import STEP, bessel_basis
from dasksparc.pseudo.radial import even_limit, resample
from dasksparc.pseudo.troullier_martins import Channel, pseudise

# Bohr, for l = 0, 1, 2: the appendix of Ghosh and Suryanarayana's SPARC paper on isolated clusters.
PAPER_RADII = {
    "H": (1.25,),
    "C": (1.50, 1.54),
    "N": (1.50, 1.50),
    "O": (1.45, 1.45),
    "Si": (1.80, 1.80, 1.80),
    "Pt": (2.45, 2.45, 2.45),
    "Au": (2.60, 2.60, 2.60),
}
_LAST_LIGHT = atomic_numbers["Ar"]
_RADIUS_RANGE = (0.3, 6.0)  # Bohr
_STEP = 0.01  # Bohr, in the file
_BOUND = -0.01  # Ha; an empty level above this is too shallow to build a channel on
_COULOMBIC = 1e-7  # how near r V must come to -Z before the table may end
_GHOST = 0.01  # Ha below the semilocal potential's lowest level
_GHOST_BASIS = 160  # Bessel functions, to a cutoff of 500 Ha


def generate(
    element: str,
    radii: Sequence[float] | None = None,
    configuration: str | None = None,
    local: int = 0,
    relativistic: bool | None = None,
) -> bytes:
    """A psp8 file, the same for the same arguments.

    `radii` has one radius in Bohr for each channel from l = 0 on, and `local` is the l of the local one.
    In a `configuration` such as "[Ne] 3s2 3p2 3d0", each channel's outermost shell is valence and the rest is core.
    By default the atom is neutral and in its ground state, and scalar-relativistic if heavier than argon.
    """
    element = _element(element)
    if radii is None:
        radii = PAPER_RADII.get(element)
    count = min(period(element), 3) if radii is None else len(radii)
    _check_channels(radii, count, local)
    core, valence = _partition(element, configuration, count)
    if relativistic is None:
        relativistic = atomic_numbers[element] > _LAST_LIGHT
    atom = solve_atom(element, core | valence, relativistic)
    channels = _channels(element, atom, valence, radii)
    _refuse_ghosts(element, channels, local)
    charge = atomic_numbers[element] - sum(core.values())

    def density(mesh: np.ndarray) -> np.ndarray:
        shells = [electrons * channels[l].orbital(mesh) ** 2 for (_, l), electrons in valence.items()]
        return np.sum(shells, axis=0) / (4 * np.pi)

    mesh = _STEP * np.arange(2000)
    screening = resample(atom.radii, hartree(atom.radii, density(atom.radii)), mesh)
    screening[0] = even_limit(screening)
    local_potential = channels[local].screened_potential(mesh) - screening - lda(density(mesh))[1]
    # The core's own tail keeps the potential from -Z/r well beyond the radii, and the table must outlast it.
    reach = np.flatnonzero(np.abs(mesh * local_potential + charge) > _COULOMBIC)[-1]
    points = min(max(100 * (reach // 100 + 1), 100 * int(max(c.radius for c in channels) + 1), 600), len(mesh))
    mesh, local_potential = mesh[:points], local_potential[:points]

    blocks = []
    for channel in channels:
        if channel.l == local:
            blocks.append(f"{local:4d}\n{_rows(mesh, local_potential)}")
        else:
            energy, beta = _kleinman_bylander(channel, channels[local], mesh)
            blocks.append(f"{channel.l:4d} {energy:44.13E}\n{_rows(mesh, mesh * beta)}")
    # Some readers cut each projector off at its r_core, so that is where it ends: the larger of its two radii.
    ends = "".join(f"{max(channel.radius, channels[local].radius):10.5f}" for channel in channels)
    projectors = "".join(f"{int(l < count and l != local):6d}" for l in range(5))
    lines = [
        f"{element:<6}Troullier-Martins  r_core={ends}",
        f"{atomic_numbers[element]:12.4f}{charge:12.4f}      000000    zatom,zion,pspd",
        f"{8:6d}{7:6d}{count - 1:6d}{local:6d}{points:6d}{0:6d}    pspcod,pspxc,lmax,lloc,mmax,r2well",
        f"{0:12.8f}{0:12.8f}{0:12.8f}    rchrg fchrg qchrg",
        f"{projectors}    nproj",
        f"{1:6d}{1:6d}           extension_switch",
        *blocks,
        _rows(mesh, 4 * np.pi * density(mesh), 0 * mesh, 0 * mesh),
        f"{MAKER}: Perdew-Wang LDA, {'scalar' if relativistic else 'non'}-relativistic, no core correction",
        f"# Core: {spell(core) or 'none'}",
        f"# Valence: {spell(valence)}",
        *(f"# l = {c.l}: radius {c.radius:g} Bohr, energy {c.reference.level:.6f} Ha" for c in channels),
        f"# All-electron energy: {atom.energy:.6f} Ha\n",
    ]
    return "\n".join(lines).encode()


def _element(word: str) -> str:
    element = word.strip().capitalize()
    if not 0 < atomic_numbers.get(element, 0) <= atomic_numbers["Lr"]:
        raise InputError(f"{word!r} is not an element from H to Lr. Give its symbol.{suggestion(word, atomic_numbers)}")
    return element


def _check_channels(radii: Sequence[float] | None, count: int, local: int) -> None:
    low, high = _RADIUS_RANGE
    if not 1 <= count <= len(LETTERS):
        raise InputError(f"{count} radii were given. Give one to four, for the s, p, d and f channels in turn.")
    if radii is not None and not all(low <= radius <= high for radius in radii):
        raise InputError(f"The radii {list(radii)} cannot be used. Give each in Bohr, from {low:g} to {high:g}.")
    if local not in range(count):
        raise InputError(f"The local channel l = {local} has no radius. Choose 0 to {count - 1}, or give more radii.")


def _partition(element: str, configuration: str | None, count: int) -> tuple[Configuration, Configuration]:
    """The core, and one valence shell for each of `count` channels."""
    noble = noble_core(element)
    if configuration is None:
        shells = ground_configuration(element)
        if shells.get((period(element), 1)) and period(element) > 3:
            shells[period(element), 2] = 0.0  # in the p block, the full d shell belongs to the core
    else:
        shells = noble | parse_configuration(configuration)
    ion = atomic_numbers[element] - sum(shells.values())
    if not -1e-9 < ion < 4 + 1e-9:
        raise InputError(
            f"{spell(shells)} leaves {element} with a charge of {ion:+g}. Give a neutral atom or a cation up to +4; "
            f"the ground state is {spell(ground_configuration(element))}."
        )
    valence = {}
    for l in range(count):
        first = max((n for n, other in noble if other == l), default=l) + 1
        shell = max(((n, l) for n, other in shells if other == l and n >= first), default=(first, l))
        valence[shell] = shells.get(shell, 0.0)
    core = {shell: electrons for shell, electrons in sorted(shells.items()) if electrons and shell not in valence}
    for (n, l), electrons in core.items():
        if l < 3 and (electrons < capacity(l) or n == period(element)):
            raise InputError(
                f"The {n}{LETTERS[l]}{electrons:g} shell of {element} would be frozen in the core. "
                f"Give a radius for the {LETTERS[l]} channel, and no other {LETTERS[l]} shell beyond this one."
            )
    if not any(valence.values()):
        raise InputError(f"{spell(shells)} has no valence electrons. Put some into the outermost shell.")
    return core, valence


def _channels(element: str, atom: Atom, valence: Configuration, radii: Sequence[float] | None) -> list[Channel]:
    # An unbound channel is built at the highest occupied level: Hamann, Phys. Rev. B 40, 2980 (1989).
    highest = max(orbital.level for orbital in atom.orbitals.values())
    references, nodes = [], []
    for n, l in valence:
        orbital = atom.orbitals.get((n, l)) or atom.bound_state(n, l)
        if (n, l) not in atom.orbitals and orbital.level > _BOUND:
            orbital = atom.scattering_state(l, highest, 2 * _RADIUS_RANGE[1])
        references.append(orbital)
        nodes.append(_nodes(atom.radii, orbital, n - l - 1))
    if radii is None:
        # A little beyond the s orbital's peak, which is about where the paper's radii lie.
        peak = atom.radii[np.argmax(np.abs(atom.radii * references[0].values))]
        radii = [round(min(max(1.45, 1.1 * peak, 1.4 * inner), _RADIUS_RANGE[1]), 2) for inner, _ in nodes]
    for l, (radius, (inner, outer)) in enumerate(zip(radii, nodes, strict=True)):
        if not 1.05 * inner < radius < 0.95 * outer:
            side, node, remedy = ("inside", inner, "larger") if radius <= 1.05 * inner else ("beyond", outer, "smaller")
            raise InputError(
                f"The {LETTERS[l]} radius of {radius:g} Bohr lies at or {side} the node of {element}'s orbital at "
                f"{node:.2f} Bohr. Give a clearly {remedy} radius."
            )
    return [pseudise(atom, references[l], l, float(radius)) for l, radius in enumerate(radii)]


def _nodes(radii: np.ndarray, orbital: Orbital, expected: int) -> tuple[float, float]:
    """The last node that the core accounts for, and the next one, which only a scattering state has."""
    amplitude = radii * orbital.values
    kept = (radii > 1e-3) & (radii < 1.5 * _RADIUS_RANGE[1])
    kept &= np.abs(amplitude) > 1e-9 * np.abs(amplitude[kept]).max()
    crossings = [0.0, *radii[kept][1:][np.diff(np.sign(amplitude[kept])) != 0]]
    crossings += [np.inf] * (expected + 2)
    return float(crossings[expected]), float(crossings[expected + 1])


def _kleinman_bylander(channel: Channel, local: Channel, mesh: np.ndarray) -> tuple[float, np.ndarray]:
    """γ and β of unit norm, from |δV R⟩⟨δV R| / ⟨R|δV|R⟩: Phys. Rev. Lett. 48, 1425 (1982)."""
    orbital = channel.orbital(mesh)
    beta = (channel.screened_potential(mesh) - local.screened_potential(mesh)) * orbital
    weights = mesh[1] * mesh**2
    norm = beta**2 @ weights
    return float(norm / (beta * orbital @ weights)), beta / np.sqrt(norm)


def _refuse_ghosts(element: str, channels: list[Channel], local: int) -> None:
    def ghosts(chosen: Channel) -> list[str]:
        return [ghost for channel in channels if channel is not chosen and (ghost := _ghost(channel, chosen))]

    if found := ghosts(channels[local]):
        sound = " or ".join(str(channel.l) for channel in channels if not ghosts(channel))
        remedy = f"Make l = {sound} the local channel" if sound else "Leave out the highest channel"
        raise InputError(f"With l = {local} local, {element} has {found[0]}. {remedy}, or change the radii.")


def _ghost(channel: Channel, local: Channel) -> str | None:
    """A ghost is a level of the separable form below the lowest one of the semilocal potential that it replaces."""
    wavenumbers, functions = bessel_basis(channel.l, _GHOST_BASIS)
    mesh = STEP * np.arange(functions.shape[1])
    weighted = functions * STEP * mesh**2
    energy, beta = _kleinman_bylander(channel, local, mesh)

    def lowest(source: Channel, extra: np.ndarray | float) -> float:
        matrix = np.diag(wavenumbers**2 / 2) + (weighted * source.screened_potential(mesh)) @ functions.T + extra
        return float(np.linalg.eigvalsh(matrix)[0])

    true, separable = lowest(channel, 0), lowest(local, energy * np.outer(weighted @ beta, weighted @ beta))
    if separable < min(true, 0) - _GHOST:
        return f"a ghost {LETTERS[channel.l]} state at {separable:.3f} Ha, below the true level at {true:.3f} Ha"
    return None


def _rows(*columns: np.ndarray) -> str:
    table = np.transpose(columns)
    return "\n".join(f"{i:6d}" + "".join(f" {value:20.13E}" for value in row) for i, row in enumerate(table, 1))
