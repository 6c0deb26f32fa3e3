"""Functions of the overlap S = 1 + Σ |χ_i⟩ q_ij ⟨χ_j|, under which PAW's smooth orbitals are orthonormal."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from dasksparc.errors import InputError
from dasksparc.physics.orbitals.projectors import Projectors

# The filter has the inverse of a stiff atom's S: one whose condition number is above this, or which has deep levels.
# Without it the filter lifts a vector that is not quite the deep orbital, and the difference grows from pass to pass.
STIFF = 5.0
MARGIN = 1.5  # by which neighbours may widen the spectrum of each atom's S


@dataclass(frozen=True, eq=False)
class Blocks:
    """Each atom's S, as if it were alone."""

    lowest: float  # these two among all eigenvalues
    highest: float
    inverse: np.ndarray  # the matrices of S⁻¹ - 1, or zeros if the atom is not stiff


_blocks: WeakKeyDictionary[Projectors, Blocks] = WeakKeyDictionary()


def blocks_of(projectors: Projectors) -> Blocks:
    if projectors not in _blocks:
        assert projectors.overlaps is not None
        spectrum, inverse = [1.0], []
        for atom, (_, chi, q) in enumerate(replace(projectors, matrices=projectors.overlaps).patches()):
            own = np.eye(len(q)) + q @ (chi @ chi.T)
            spectrum += list(values := np.linalg.eigvals(own).real)
            stiff = atom in projectors.deep or values.max(initial=1) > STIFF * values.min(initial=1)
            inverse.append(-np.linalg.solve(own, q).ravel() * stiff)
        if min(spectrum) <= 0:
            raise InputError("A PAW atom's overlap is not positive on this grid. Give a finer spacing.")
        _blocks[projectors] = Blocks(min(spectrum), max(spectrum), np.concatenate(inverse))
    return _blocks[projectors]


def apply_power(projectors: Projectors | None, x: np.ndarray, power: float) -> np.ndarray:
    """Overwrites a packed orbital with S^power x. With the power ½, orbitals become orthonormal as plain vectors.

    S^power = 1 + χ f(q χᵀχ) q χᵀ, where f(z) = ((1 + z)^power - 1) / z is a Chebyshev series.
    """
    if projectors is None or (q := projectors.overlaps) is None:
        return x
    blocks, points, scratch = blocks_of(projectors), projectors.tables(x.dtype, "packed")[1], np.zeros_like(x)
    low, high = blocks.lowest / MARGIN, blocks.highest * MARGIN
    degree = int(np.sqrt(high / low) * -np.log(np.finfo(x.dtype).eps) / 2.5) + 1
    series = np.polynomial.Chebyshev.interpolate(lambda s: (s**power - 1) / (s - 1), degree, [low, high]).coef

    def scaled(factors: np.ndarray) -> np.ndarray:
        scratch[points] = 0
        projectors.add(scratch, factors)
        return (2 * projectors.times(q, projectors.project(scratch)) + (2 - low - high) * factors) / (high - low)

    before = projectors.times(q, projectors.project(x))
    now = scaled(before)
    total = series[0] * before + series[1] * now
    for coefficient in series[2:]:
        before, now = now, 2 * scaled(now) - before
        total += coefficient * now
    projectors.add(x, total)
    return x
