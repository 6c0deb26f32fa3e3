"""Tests a data set against its all-electron atom, and picks the best of a few. No molecule enters.

    python -m dasksparc.pseudo.paw.selection [ELEMENT ...]

writes the package's own data sets anew.
"""

import sys
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dasksparc.pseudo.all_electron import Atom, slope
from dasksparc.pseudo.configuration import ground_configuration
from dasksparc.pseudo.paw.files import FOLDER, parse_paw
from dasksparc.pseudo.paw.generator import Generator, least_wavenumber
from dasksparc.pseudo.paw.recipes import ELEMENTS, Recipe, WaveChoice, recipe_of
from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.pseudo_atom import RADII, augmented_states
from dasksparc.pseudo.radial import resample

# Two rounds of trials: the deepenings of the local potential, the spreads, the first levels, and any extra f waves.
ROUNDS = [((0.0, 0.25, 0.5, 0.8, -0.3), (1.6, 4.0), (0.0,), (0,)),
          ((0.0, 0.5, -0.5, 1.3, 2.0), (1.6, 4.0, 7.0, 10.0, 15.0), (0.0, 0.7), (0, 1))]
GOOD = 0.06  # the demerit at which the search ends
EXTRA_WAVE = 0.03  # the demerit of a projector more, for the time that it takes
ENERGIES = 0.1, 0.5, 1.0  # Ha, near which the scattering is tested
FUNCTIONS = 160  # to a wavenumber of 31/Bohr, so that no sharp ghost is missed
LEVEL_ERROR, LEAST_OVERLAP = 5e-4, 0.15
CONDITION_WEIGHT = 0.005  # radians of phase that a factor of e in the condition of S is worth


@dataclass(frozen=True)
class Findings:
    """For one l."""

    level: float  # Ha: the largest error of a valence level
    phase: float  # radians: that of a phase shift; π or more if there is a ghost state
    overlaps: tuple[float, float]  # the ends of the spectrum of S

    @property
    def sound(self) -> bool:
        return self.level < LEVEL_ERROR and self.phase < 1 and self.overlaps[0] > LEAST_OVERLAP

    @property
    def demerit(self) -> float:
        return self.phase + CONDITION_WEIGHT * np.log(self.overlaps[1] / self.overlaps[0]) if self.sound else np.inf


def examine(potential: Pseudopotential, atom: Atom, l: int) -> Findings:
    """The smooth atom's levels in a hard sphere must be the true atom's, one by one."""
    assert (own := potential.augmentation)
    overlaps = 1 + np.linalg.eigvalsh(own.overlaps[np.ix_(own.momenta == l, own.momenta == l)])
    ends = float(overlaps.min(initial=1)), float(overlaps.max(initial=1))
    if ends[0] <= LEAST_OVERLAP:
        return Findings(np.inf, np.inf, ends)
    levels, valence = augmented_states(potential, l, FUNCTIONS)[0], recipe_of(potential.element).valence
    shells = [shell for shell in ground_configuration(potential.element) if shell[1] == l]
    bound = [atom.orbitals[shell].level for shell in shells if shell in valence]
    phases = [_phase(atom, l, levels[index]) - np.pi * (len(shells) - len(bound) + index + 1)
              for index in np.searchsorted(levels, ENERGIES)]
    return Findings(float(abs(levels[: len(bound)] - bound).max(initial=0)), float(np.abs(phases).max()), ends)


def _phase(atom: Atom, l: int, energy: float) -> float:
    """Of the true wave at the wall, counted from the nucleus. It is a multiple of π at each level."""
    r, wall = atom.radii, RADII[-1:]
    wave = r * atom.scattering_state(l, energy, wall[0] + 1).values
    nodes = np.count_nonzero(np.diff(np.sign(wave[(r > 1e-3) & (r < wall - 0.5)])))
    value, rise = (resample(r, values, wall)[0] for values in (wave, slope(r, wave)))
    return np.pi * (nodes + 1) + np.arctan(np.sqrt(2 * energy) * value / rise)


def made(recipe: Recipe) -> tuple[Pseudopotential, list[Findings]]:
    generator = Generator(recipe)
    potential = parse_paw((source := generator.file()).decode(), f"{recipe.element}.json", source)
    return potential, [examine(potential, generator.atom, l) for l in range(4)]


def best_recipe(element: str) -> Recipe:
    """In a given local potential the waves of each l are independent, so each l takes its own best."""
    plain, ranked = recipe_of(element), []
    plain = replace(plain, wavenumber=least_wavenumber(plain))
    for deepenings, *choices in ROUNDS:
        for deepening in deepenings:
            trials = []
            for spread, level, extra in product(*choices):
                channels = tuple(WaveChoice(2 if extra and l == 3 else own.count, spread, level)
                                 for l, own in enumerate(plain.channels))
                findings = made(replace(plain, deepening=deepening, channels=channels))[1]
                trials.append(([own.demerit + EXTRA_WAVE * extra for own in findings], channels))
            best = [min(trials, key=lambda trial: trial[0][l]) for l in range(4)]
            demerits = [own[l] for l, (own, _) in enumerate(best)]
            channels = tuple(best[l][1][l] for l in range(len(plain.channels)))
            ranked.append((sum(demerits), max(demerits), replace(plain, deepening=deepening, channels=channels)))
        _, worst, recipe = min(ranked, key=lambda entry: entry[0])
        if worst < GOOD:
            break
    return recipe


if __name__ == "__main__":
    for symbol in sys.argv[1:] or ELEMENTS:
        data_set, found = made(best_recipe(symbol))
        print(symbol, data_set.spacing, *(f"{own.phase:.3f} rad, S {own.overlaps[0]:.2f} to {own.overlaps[1]:.1f};"
                                          for own in found))
        if not all(own.sound for own in found):
            print(f"{symbol} is not sound, and was not written.", file=sys.stderr)
        else:
            (FOLDER / data_set.name).write_bytes(data_set.source)
