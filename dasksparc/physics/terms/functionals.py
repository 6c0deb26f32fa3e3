"""The exchange-correlation energy per volume e, and its derivatives, at any points."""

from functools import partial

import numpy as np

from dasksparc.functionals import libxc
from dasksparc.functionals.names import Functional, functional
from dasksparc.physics.kernels import functionals
from dasksparc.physics.terms.one_orbital import without_poles
from dasksparc.physics.terms.scarce_spin import with_scarce_spin_local

KINDS = {"lda": functionals.PW92, "lda_pz": functionals.PZ81, "pbe": functionals.PBE}
THINNEST = 1e-13  # electrons/Bohr³ that libxc is asked about
STEEPEST, NOISY = 300.0, 1e-7  # 1/Bohr: the most |∇n|/n that a density below so many electrons/Bohr³ truly has
FAINTEST_CORE = 1e-10  # electrons/Bohr³
FAINT_TAU = 1e-8  # Ha/Bohr³ added to τ: without it ∂e/∂τ has no bound where mixing takes both n and τ to zero


def needs_gradient(xc: str) -> bool:
    return functional(xc).rung > 0


def pointwise(
    xc: str, density: np.ndarray, sigma: np.ndarray, tau: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """e, ∂e/∂n and ∂e/∂σ. `density` has a row per spin; `sigma` has |∇n|², after |∇n↑|² and |∇n↓|² if there are two.

    A meta-GGA takes τ for each spin, and overwrites it with ∂e/∂τ.
    """
    e, by_n, by_sigma = np.zeros(density.shape[1:]), np.zeros(density.shape), np.zeros(sigma.shape)
    n, s, dn, ds = (np.ascontiguousarray(a).reshape(len(a), -1) for a in (density, sigma, by_n, by_sigma))
    if (chosen := functional(xc)).name in KINDS:
        evaluate = functionals.unpolarised if len(density) == 1 else functionals.polarised
        evaluate(KINDS[chosen.name], n, s, e.reshape(-1), dn, ds)
    elif tau is not None:
        by_tau = np.zeros_like(n)
        _from_libxc(chosen, [n, s, tau.reshape(n.shape)], e.reshape(-1), [dn, ds, by_tau])
        tau[:] = by_tau.reshape(tau.shape)
    elif chosen.parts:
        _from_libxc(chosen, [n, s], e.reshape(-1), [dn, ds])
    return e, by_n, by_sigma


def _from_libxc(chosen: Functional, variables: list[np.ndarray], e: np.ndarray, derivatives: list[np.ndarray]) -> None:
    """Fills in e and the derivatives. A spin whose density is next to nothing, or negative, is empty.

    So is one that mixing has taken nearly through zero, where Becke's exchange would dig a well of any depth.
    """
    present = variables[0] > (np.sqrt(variables[1][: len(variables[0])]) / STEEPEST).clip(THINNEST, NOISY)
    points, spins = np.flatnonzero(present.any(axis=0)), len(present)
    n, sigma, *rest = (values[:, points] for values in variables)
    present = present[:, points]
    smooth = not chosen.has_poles
    if rest:  # SCAN's kin have no poles, and need only a floor far below the orbitals' τ ≥ σ/8n
        rest = [(np.maximum(rest[0], sigma[:spins] / (16 * n.clip(THINNEST))) if smooth else rest[0]) + FAINT_TAU]
    if spins == 2:
        sigma = np.stack([sigma[0], (sigma[2] - sigma[0] - sigma[1]) / 2, sigma[1]])
        sigma *= np.stack([present[0], present.all(axis=0), present[1]])
        n, rest = n * present, [values * present for values in rest]
    evaluate = partial(_sum_of_parts, chosen)
    if not smooth:
        evaluate = partial(with_scarce_spin_local, partial(without_poles, evaluate))
    energy, by_n, by_sigma, *by_rest = evaluate(n, sigma, *rest)
    if spins == 2:
        mixed = by_sigma[1] / 2 * present.all(axis=0)
        by_sigma = np.stack([(by_sigma[0] - mixed) * present[0], (by_sigma[2] - mixed) * present[1], mixed])
        by_n, by_rest = by_n * present, [values * present for values in by_rest]
    e[points] = energy
    for whole, values in zip(derivatives, (by_n, by_sigma, *by_rest), strict=True):
        whole[:, points] = values


def _sum_of_parts(chosen: Functional, *variables: np.ndarray) -> list[np.ndarray]:
    """e and its derivatives, with libxc's rows for σ."""
    inputs, n = [np.ascontiguousarray(values.T) for values in variables], variables[0]
    energy, sums = np.zeros(n.shape[1]), [np.zeros_like(values) for values in inputs]
    for part in chosen.parts:
        per_electron, slopes = libxc.component(part.name, len(n), part.parameters).evaluate(inputs)
        energy += part.weight * per_electron
        for total, slope in zip(sums, slopes, strict=False):
            total += part.weight * slope
    return [energy * n.sum(axis=0), *(total.T for total in sums)]


def integrand(xc: str, density: np.ndarray, tau: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """e, and its derivatives by `density`, which they overwrite. That is (components, spins, ...): n, and then ∇n.

    `tau` is as in `pointwise`.
    """
    spins, slopes = density.shape[1], density[1:]
    sigma = np.einsum("as...,as...->s...", slopes, slopes)
    if spins == 2:
        total = slopes.sum(axis=1, keepdims=True)
        sigma = np.concatenate([sigma, np.einsum("as...,as...->s...", total, total)])
    e, density[0], by_sigma = pointwise(xc, density[0], sigma, tau)
    by_sigma *= 2
    slopes *= by_sigma[:spins]
    if spins == 2:
        slopes += by_sigma[2] * total
    return e, density


def core_exchange(share: float, total: np.ndarray, valence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A share of what the core adds to PBE's e_x, and its derivatives by `total`. Those by `valence` overwrite it."""
    total, near = total.copy(), (total[0] - valence[0]).sum(axis=0) > FAINTEST_CORE
    total[0] *= near
    valence[0] *= near
    e = integrand("gga_x_pbe", total)[0] - integrand("gga_x_pbe", valence)[0]
    valence *= -share
    return share * e, share * total
