"""Which shells of an atom hold electrons, and which of those a pseudopotential leaves in the valence."""

import re

from ase.data import atomic_numbers, chemical_symbols

from dasksparc.errors import InputError

Configuration = dict[tuple[int, int], float]  # (n, l): electrons

LETTERS = "spdf"
_MADELUNG = sorted(((n, l) for n in range(1, 9) for l in range(min(n, 4))), key=lambda shell: (sum(shell), shell))
_NOBLE = (2, 10, 18, 36, 54, 86, 118)
# The measured ground states that break Madelung's rule, as the shells that differ from it.
_EXCEPTIONS = {
    "Cr": "3d5 4s1", "Cu": "3d10 4s1", "Nb": "4d4 5s1", "Mo": "4d5 5s1", "Ru": "4d7 5s1", "Rh": "4d8 5s1",
    "Pd": "4d10 5s0", "Ag": "4d10 5s1", "La": "4f0 5d1", "Ce": "4f1 5d1", "Gd": "4f7 5d1", "Pt": "5d9 6s1",
    "Au": "5d10 6s1", "Ac": "5f0 6d1", "Th": "5f0 6d2", "Pa": "5f2 6d1", "U": "5f3 6d1", "Np": "5f4 6d1",
    "Cm": "5f7 6d1",
}  # fmt: skip


def capacity(l: int) -> int:
    return 4 * l + 2


def period(element: str) -> int:
    return 1 + sum(atomic_numbers[element] > noble for noble in _NOBLE)


def ground_configuration(element: str) -> Configuration:
    shells = _add_electrons({}, atomic_numbers[element]) | parse_configuration(_EXCEPTIONS.get(element, ""))
    return {shell: electrons for shell, electrons in sorted(shells.items()) if electrons}


def noble_core(element: str) -> Configuration:
    """The shells of the last noble gas before this element."""
    row = period(element)
    return ground_configuration(chemical_symbols[_NOBLE[row - 2]]) if row > 1 else {}


def parse_configuration(text: str) -> Configuration:
    """From the likes of "[Ne] 3s2 3p1.5 3d0"."""
    shells: Configuration = {}
    for word in text.replace("]", "] ").replace(",", " ").split():
        core = word.strip("[]").capitalize()
        if word == f"[{word.strip('[]')}]" and atomic_numbers.get(core) in _NOBLE:
            found = ground_configuration(core)
        elif match := re.fullmatch(r"([1-8])([spdf])(\d+\.?\d*)", word.lower(), re.ASCII):
            n, l, electrons = int(match[1]), LETTERS.index(match[2]), float(match[3])
            if l >= n:
                raise InputError(f"There is no {n}{match[2]} shell. The first {match[2]} shell is {l + 1}{match[2]}.")
            if electrons > capacity(l):
                raise InputError(f"The shell {word} is overfull. Give it at most {capacity(l)} electrons.")
            found = {(n, l): electrons}
        else:
            raise InputError(f"{word!r} is not a shell. Write a configuration like '[Ne] 3s2 3p2 3d0'.")
        if found.keys() & shells.keys():
            raise InputError(f"The configuration {text!r} has {word} twice. Name each shell once.")
        shells |= found
    return shells


def spell(shells: Configuration) -> str:
    return " ".join(f"{n}{LETTERS[l]}{electrons:g}" for (n, l), electrons in shells.items())


def valence_configuration(element: str, valence: float, binds_f: bool) -> Configuration:
    """The shells that `valence` electrons fill, and the empty ones that take part in bonds, in order of n and l.

    `binds_f` says whether the potential attracts f electrons. One that does not has an open f shell in its core.
    """
    number, row = atomic_numbers[element], period(element)
    shells = _outside_core(element, valence)
    f_block = 57 < number < 72 or 89 < number < 104
    if f_block:
        exact = abs(sum(shells.values()) - valence) < 1e-6
        if not (binds_f and exact):
            # Outside such a core the atom is lanthanum or actinium if trivalent, and barium or radium if divalent.
            shells = _outside_core(chemical_symbols[_NOBLE[row - 2] + 2 + round(valence) % 2], valence)
    # A core hole, a fractional nucleus or an f shell in the core leaves electrons over, or lacking.
    shells = _add_electrons(shells, valence - sum(shells.values()))
    empty = [(row, 0), (row, 1)] if row > 1 else []
    if f_block or (row > 3 and number - 2 in _NOBLE):
        empty.append((row - 1, 2))  # like Ca, Sr and Ba, the f block bonds through an empty d shell
    return dict(sorted((dict.fromkeys(empty, 0.0) | shells).items()))


def _outside_core(element: str, valence: float) -> Configuration:
    """The ground configuration without the closed core that comes nearest to leaving `valence` electrons."""
    ground = ground_configuration(element)
    order = list(ground)
    cores = [order[:count] for count in range(len(order))]
    cores += [list(ground_configuration(chemical_symbols[z])) for z in _NOBLE if z < atomic_numbers[element]]
    closed = [core for core in cores if all(ground[shell] == capacity(shell[1]) for shell in core)]
    rests = [{shell: ground[shell] for shell in order if shell not in core} for core in closed]
    return min(rests, key=lambda rest: (abs(sum(rest.values()) - valence), sum(rest.values())))


def _add_electrons(shells: Configuration, count: float) -> Configuration:
    """Fill by Madelung's rule from the outermost shell on or, for a negative count, empty from the outside."""
    shells = dict(shells)
    outermost = max(map(_MADELUNG.index, shells), default=0)
    for shell in _MADELUNG[outermost:] if count > 0 else _MADELUNG[outermost::-1]:
        if abs(count) < 1e-9:
            break
        held = shells.get(shell, 0.0)
        if change := min(count, capacity(shell[1]) - held) if count > 0 else max(count, -held):
            shells[shell] = held + change
            count -= change
    return shells
