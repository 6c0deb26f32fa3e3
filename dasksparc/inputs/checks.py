"""Mistakes in a structure, caught before any heavy work."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols, covalent_radii

from dasksparc.errors import InputError
from dasksparc.inputs.hydrogens import warnings_about_hydrogens
from dasksparc.inputs.job import BETWEEN, CAUTIONS, MAX_ATOMS
from dasksparc.neighbours import MAX_COORDINATE, close_pairs
from dasksparc.text import number

FAINTEST_MOMENT = 0.01  # Bohr magnetons
COINCIDENT = 0.1  # Å; H₂, the shortest bond, is 0.74

# Nearest-neighbour distances, as multiples of the sum of covalent radii. Real bonds lie between 0.7 (RuC) and 1.35
# (F₂, metals); a wrong unit multiplies them by 1.89 or 0.53.
SQUEEZED = 0.68
STRETCHED = (1.5, 2.5)
# The tables' radii are for single bonds. Those of Ca to Mn, Sr to Tc, Ba to Re and the actinides shrink by a fifth more
# than others' in multiple bonds: Cr₂ is at 0.60.
_MULTIPLY_BONDING = [*range(20, 26), *range(38, 44), *range(56, 76), *range(88, 104)]
MULTIPLE_BOND = 0.8
HYDROGEN_ALONE = 0.37  # Å, half of H₂'s bond; the tables' 0.31 is for bonds to other elements
# These form clusters with no covalent bond, at 1.5 to 5 times their radii.
_WEAKLY_BOUND = [2, 10, 18, 36, 54, 86, 12, 30, 48, 80]

_CHARGE_KEYS = ("charge", "total_charge", "net_charge", "tot_charge", "chrg")
_MULTIPLICITY_KEYS = ("multiplicity", "spin_multiplicity", "mult")
_UNPAIRED_KEYS = ("unpaired", "unpaired_electrons", "uhf")


def check_atoms(atoms: Atoms) -> list[str]:
    """Raise InputError for a structure that cannot be run, and return warnings about one that looks wrong."""
    if not isinstance(atoms, Atoms):
        raise InputError(
            f"The structure must be one ase.Atoms object, not a {type(atoms).__name__}. "
            "Build one, or read a file with ase.io.read."
        )
    if len(atoms) == 0:
        raise InputError("The structure has no atoms. Give at least one.")
    if len(atoms) > MAX_ATOMS:
        raise InputError(f"The structure has {len(atoms):,} atoms; the limit is {MAX_ATOMS:,}. Use a smaller one.")
    if atoms.pbc.any():
        raise InputError(
            "The structure is periodic, and dasksparc treats only isolated molecules and clusters. "
            "If the cell is just a container, set atoms.pbc = False."
        )
    _check_each_atom(atoms)
    _check_apart(atoms)
    of_input = filter(None, str(atoms.info.get(CAUTIONS, "")).split(BETWEEN))
    return [*of_input, *(_warnings_about_lengths(atoms) or warnings_about_hydrogens(atoms))]


def _name(atoms: Atoms, index: int) -> str:
    return f"{index} ({chemical_symbols[atoms.numbers[index]]})"


def _check_each_atom(atoms: Atoms) -> None:
    if (unknown := (atoms.numbers < 1) | (atoms.numbers >= len(chemical_symbols))).any():
        raise InputError(f"Atom {unknown.argmax()} (counting from 0) is a dummy atom X, or no element. Remove it.")
    moments = atoms.get_initial_magnetic_moments().reshape(len(atoms), -1)
    masses = atoms.get_masses()[:, None]
    faults = {
        "a coordinate that is NaN or infinite. Correct it": ~np.isfinite(atoms.positions),
        f"a coordinate beyond {MAX_COORDINATE:g} Å. Check the unit": abs(atoms.positions) > MAX_COORDINATE,
        "an initial magnetic moment that is NaN or infinite. Correct it": ~np.isfinite(moments),
        "a non-collinear moment, which dasksparc lacks. Give each atom one signed number": abs(moments[:, :-1]) > 1e-8,
        "a mass that is not a positive number. Correct it": ~(np.isfinite(masses) & (masses > 0)),
        "a velocity that is NaN or infinite. Correct it": ~np.isfinite(atoms.get_momenta()),
    }
    for fault, where in faults.items():
        if where.any():
            raise InputError(f"Atom {_name(atoms, int(where.any(axis=1).argmax()))}, counting from 0, has {fault}.")


def _check_apart(atoms: Atoms) -> None:
    for i, j, distance in close_pairs(atoms.positions, 2 * COINCIDENT):
        if (distance < COINCIDENT).any():
            k = distance.argmin()
            first, second = (_name(atoms, index) for index in sorted((i[k], j[k])))
            raise InputError(
                f"Atoms {first} and {second}, counting from 0, are {distance[k]:.3f} Å apart, so they coincide. "
                "Remove the duplicate, or correct the coordinates and their unit."
            )


def _warnings_about_lengths(atoms: Atoms) -> list[str]:
    radii = covalent_radii[atoms.numbers] if atoms.numbers.max() > 1 else np.full(len(atoms), HYDROGEN_ALONE)
    ratio = np.full(len(atoms), np.inf)
    partner = np.zeros(len(atoms), dtype=int)
    for i, j, distance in close_pairs(atoms.positions, 2 * radii.max() * STRETCHED[1]):
        scaled = distance / (radii[i] + radii[j])
        closer = scaled < ratio[i]
        ratio[i[closer]], partner[i[closer]] = scaled[closer], j[closer]

    tightest = int(ratio.argmin())
    length = np.linalg.norm(atoms.positions[tightest] - atoms.positions[partner[tightest]])
    pair = f"atoms {_name(atoms, tightest)} and {_name(atoms, partner[tightest])} are {length:.2f} Å apart"
    shortest = radii * np.where(np.isin(atoms.numbers, _MULTIPLY_BONDING), MULTIPLE_BOND, 1)
    if np.mean(ratio * (radii + radii[partner]) < SQUEEZED * (shortest + shortest[partner])) > 0.5:
        return [f"Most bonds are far too short: {pair}. Were coordinates in Å given as Bohr, or converted twice?"]
    if ratio[tightest] < 0.5:
        return [f"Check the structure: {pair}, under half of a usual bond."]
    bonding = ratio[~np.isin(atoms.numbers, _WEAKLY_BOUND)]
    if len(bonding) > 1 and ratio[tightest] > STRETCHED[0] and np.median(bonding) < STRETCHED[1]:
        return [f"No two atoms are bonded: {pair}. If these coordinates are in Bohr, multiply them by 0.529177."]
    return []


def stored_charge_and_spin(atoms: Atoms) -> dict[str, float]:
    """The settings `charge` and `spin` (unpaired electrons), as far as the structure itself states them."""
    info = {str(key).lower(): value for key, value in atoms.info.items() if value is not None}
    stored = {"charge": _stored_charge(atoms, info), "spin": _stored_spin(info)}
    return {name: value for name, value in stored.items() if value is not None}


def with_state(atoms: Atoms, charge: float | None, spin: float | None, moments: Any = ()) -> Atoms:
    """The same atoms, which now state these, so that a calculation made of them is of the same species."""
    stated = {"charge": charge or None, "unpaired": spin}
    atoms.info |= {key: value for key, value in stated.items() if value is not None}
    if np.abs(moments).max(initial=0) > FAINTEST_MOMENT:
        atoms.set_initial_magnetic_moments(moments)
    return atoms


def _stated(info: dict[str, Any], keys: tuple[str, ...]) -> dict[str, float]:
    values = {}
    for key in filter(info.__contains__, keys):
        try:
            values[key] = number(str(info[key]))
        except ValueError:
            raise InputError(f"The structure has {key}={info[key]}, which is not a number. Correct it.") from None
    return values


def _agreed(claims: dict[str, float], quantity: str) -> float | None:
    if claims and max(claims.values()) - min(claims.values()) > 1e-6:
        raise InputError(f"The structure states its {quantity} in ways that disagree: {', '.join(claims)}. Keep one.")
    return next(iter(claims.values()), None)


def _stored_charge(atoms: Atoms, info: dict[str, Any]) -> float | None:
    claims = {f"{key}={value:g}": value for key, value in _stated(info, _CHARGE_KEYS).items()}
    # `charges` are results of some analysis, so they speak only when nothing else does.
    name = "initial_charges" if claims or atoms.has("initial_charges") else "charges"
    if (charges := atoms.arrays.get(name)) is not None and charges.any():
        total = float(charges.sum())
        if not np.isfinite(total):
            raise InputError(f"The structure's {name} hold NaN or infinity. Correct them.")
        # Partial charges are printed to a few decimals, and their rounding errors add up.
        slack = max(0.02, 1e-3 * len(atoms) ** 0.5)
        nearest = next(iter(claims.values()), round(total))
        if abs(total - nearest) > slack and not claims:
            raise InputError(
                f"The structure's {name} sum to {total:.4g}, which is not a whole number. "
                f"State the net charge beside them (charge={total:.4g} if that is meant), or remove them."
            )
        claims[f"{name} that sum to {total:.4g}"] = float(nearest) if abs(total - nearest) <= slack else total
    return _agreed(claims, "charge")


def _stored_spin(info: dict[str, Any]) -> float | None:
    claims = {f"{key}={value:g}": value for key, value in _stated(info, _UNPAIRED_KEYS).items()}
    claims |= {f"{key}={value:g}": value - 1 for key, value in _stated(info, _MULTIPLICITY_KEYS).items()}
    for claim, unpaired in claims.items():
        if unpaired < 0:
            raise InputError(f"The structure has {claim}, which is impossible. A closed shell has multiplicity=1.")
    spin = _agreed(claims, "spin")
    # Programs write S, 2S or 2S + 1 under this one name.
    bare = _stated(info, ("spin",)).get("spin")
    if bare is None or (spin is not None and bare in (spin / 2, spin, spin + 1)):
        return spin
    if spin is not None:
        raise InputError(f"The structure's spin={bare:g} disagrees with its {', '.join(claims)}. Keep one.")
    if bare == 0:
        return 0.0
    raise InputError(
        f"The structure has spin={bare:g}, which may mean S, 2S or 2S+1. "
        "Write multiplicity=2S+1 or unpaired=2S instead."
    )
