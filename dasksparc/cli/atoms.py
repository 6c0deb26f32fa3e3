"""Flags that name atoms: by indices from 0, ranges and elements."""

import math
import re
from collections.abc import Sequence

from dasksparc.errors import InputError
from dasksparc.inputs.job import MAX_ATOMS


def words(values: Sequence[str] | None) -> list[str]:
    """Of a flag that may be repeated, and whose items are parted by commas or spaces."""
    return ",".join(values or []).replace(",", " ").split()


def named_atoms(flag: str, word: str, symbols: list[str]) -> list[int]:
    span = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", word)
    if span and int(span[1]) <= int(span[2] or span[1]):
        return list(range(int(span[1]), int(span[2] or span[1]) + 1)[: MAX_ATOMS + 1])
    if word.capitalize() in symbols:
        return [atom for atom, symbol in enumerate(symbols) if symbol == word.capitalize()]
    raise InputError(f"{flag} {word} names no atom of this structure. Give indices from 0, ranges or "
                     f"elements, as in 0,4-7,{symbols[0]}.")


def starting_moments(values: Sequence[str], symbols: list[str]) -> list[float]:
    """Atoms that are not named get none, and a later item overrides an earlier."""
    moments = [0.0] * len(symbols)
    for word in words(values) or [""]:
        name, _, text = word.partition("=")
        try:
            moment = float(text)
        except ValueError:
            moment = math.nan
        if not math.isfinite(moment):
            raise InputError(f"--moments {word} gives no moment. Write ATOMS=MOMENT, as in 0=4,3=-4 or {symbols[0]}=1.")
        for atom in named_atoms("--moments", name, symbols):
            if atom >= len(symbols):
                raise InputError(f"--moments names atom {atom}, but the atoms are 0 to {len(symbols) - 1}. "
                                 "Count them from 0.")
            moments[atom] = moment
    return moments
