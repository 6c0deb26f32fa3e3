"""LDA and PBE point by point: the energy per volume e, and its derivatives by the density n and by σ = |∇n|².

PW92: Perdew and Wang, Phys. Rev. B 45, 13244. PZ81: Perdew and Zunger, Phys. Rev. B 23, 5048.
PBE: Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865. The constants have the digits that libxc uses.
"""

import math

import numpy as np

from dasksparc.physics.kernels.compiler import kernel, part

PW92, PZ81, PBE = range(3)
EMPTY = 1e-14  # a density below this contributes nothing
NEARLY_EMPTY = 1e-5 ** (1 / 3)

SLATER = -0.75 * (3 / math.pi) ** (1 / 3)
SEITZ = (3 / (4 * math.pi)) ** (1 / 3)
FERMI = (3 * math.pi**2) ** (1 / 3)
BETA, GAMMA, KAPPA = 0.06672455060314922, (1 - math.log(2)) / math.pi**2, 0.804
MU = BETA * math.pi**2 / 3
SPIN_SCALE = 1 / (2 ** (4 / 3) - 2)


@part
def _cube_root(x: float) -> float:
    return math.exp(math.log(x) / 3)


@part
def _exchange(kind: int, n: float, root: float, sigma: float) -> tuple[float, float, float]:
    """Of an unpolarised density whose cube root is `root`."""
    uniform = SLATER * root * n
    if kind != PBE:
        return uniform, 4 / 3 * SLATER * root, 0.0
    per_sigma = 1 / (2 * FERMI * root * n) ** 2
    s2 = sigma * per_sigma
    damping = 1 / (1 + MU / KAPPA * s2)
    factor, slope = 1 + KAPPA - KAPPA * damping, MU * damping * damping
    return uniform * factor, SLATER * root * (4 / 3 * factor - 8 / 3 * s2 * slope), uniform * slope * per_sigma


@part
def _wang(rs: float, a: float, alpha: float, b1: float, b2: float, b3: float, b4: float) -> tuple[float, float]:
    """PW92's G and dG/drs."""
    root = math.sqrt(rs)
    series = 2 * a * root * (b1 + root * (b2 + root * (b3 + root * b4)))
    slope = a * (b1 / root + 2 * b2 + root * (3 * b3 + 4 * b4 * root))
    logarithm, front = math.log1p(1 / series), -2 * a * (1 + alpha * rs)
    return front * logarithm, -2 * a * alpha * logarithm - front * slope / (series * (series + 1))


@part
def _zunger(rs: float, g: float, b1: float, b2: float, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    if rs >= 1:
        root = math.sqrt(rs)
        below = 1 + b1 * root + b2 * rs
        return g / below, -g * (b1 / (2 * root) + b2) / (below * below)
    logarithm = math.log(rs)
    return a * logarithm + b + c * rs * logarithm + d * rs, a / rs + c * (logarithm + 1) + d


@part
def _unpolarised_gas(kind: int, rs: float) -> tuple[float, float]:
    """The correlation energy per electron, and its derivative by rs."""
    if kind == PZ81:
        return _zunger(rs, -0.1423, 1.0529, 0.3334, 0.0311, -0.048, 0.002, -0.0116)
    return _wang(rs, 0.0310907 if kind == PBE else 0.031091, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294)


@part
def _polarised_gas(kind: int, rs: float, zeta: float, plus: float, minus: float) -> tuple[float, float, float]:
    """The same, with the derivative by ζ. `plus` and `minus` are the cube roots of 1 ± ζ."""
    f, df = SPIN_SCALE * (plus**4 + minus**4 - 2), SPIN_SCALE * 4 / 3 * (plus - minus)
    para, dpara = _unpolarised_gas(kind, rs)
    if kind == PZ81:
        ferro, dferro = _zunger(rs, -0.0843, 1.3981, 0.2611, 0.01555, -0.0269, 0.0007, -0.0048)
        return para + f * (ferro - para), dpara + f * (dferro - dpara), df * (ferro - para)
    ferro, dferro = _wang(rs, 0.01554535 if kind == PBE else 0.015545, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517)
    stiff, dstiff = _wang(rs, 0.0168869 if kind == PBE else 0.016887, 0.11125, 10.357, 3.6231, 0.88026, 0.49671)
    curvature = -8 / 9 * SPIN_SCALE if kind == PBE else -1.709921
    stiff, dstiff, zeta4 = stiff / curvature, dstiff / curvature, zeta**4
    shift = stiff * (1 - zeta4) + (ferro - para) * zeta4
    by_rs = dpara + f * (dstiff * (1 - zeta4) + (dferro - dpara) * zeta4)
    return para + f * shift, by_rs, df * shift + 4 * f * zeta**3 * (ferro - para - stiff)


@part
def _two_thirds(root: float) -> tuple[float, float]:
    """x^(2/3) and its slope, from the cube root of x. Below x = 1e-5 it is a parabola through zero, since the infinite
    slope there would give an empty spin a potential of hundreds of Hartree, and the filter a degree to match."""
    if root >= NEARLY_EMPTY:
        return root * root, 2 / (3 * root)
    t = (root / NEARLY_EMPTY) ** 3
    return NEARLY_EMPTY**2 * t * (4 - t) / 3, (4 - 2 * t) / (3 * NEARLY_EMPTY)


@part
def _gradient_term(n: float, root: float, sigma: float, gas: float, phi: float) -> tuple[float, ...]:
    """PBE's H, then n ∂H/∂n and the derivatives by σ, by the gas's correlation energy and by φ."""
    scale = GAMMA * phi**3
    per_sigma = math.pi / (16 * FERMI * root * (phi * n) ** 2)
    t2 = sigma * per_sigma
    growth = math.expm1(-gas / scale)
    a = BETA / GAMMA / growth
    y = a * t2
    below = 1 / (1 + y + y * y)
    inner = BETA / GAMMA * t2 * (1 + y) * below
    h = scale * math.log1p(inner)
    common = scale * BETA / GAMMA * below * below / (1 + inner)
    by_t2, by_a = common * (1 + 2 * y), -common * t2 * t2 * y * (2 + y)
    by_gas = by_a * a * (growth + 1) / (growth * scale)
    return h, -7 / 3 * t2 * by_t2, by_t2 * per_sigma, by_gas, (3 * h - 2 * t2 * by_t2 - 3 * gas * by_gas) / phi


@kernel
def unpolarised(kind: int, density: np.ndarray, sigma: np.ndarray, e: np.ndarray, by_n: np.ndarray,
                by_sigma: np.ndarray) -> None:
    """Fills e, by_n and by_sigma, which come as zeros. Rows: one of density, one of σ."""
    for i in range(len(e)):
        n = density[0, i]
        if n < EMPTY:
            continue
        root = _cube_root(n)
        rs = SEITZ / root
        exchange, potential, response = _exchange(kind, n, root, sigma[0, i])
        gas, by_rs = _unpolarised_gas(kind, rs)
        h, h_n, h_sigma, h_gas = 0.0, 0.0, 0.0, 0.0
        if kind == PBE:
            h, h_n, h_sigma, h_gas, _ = _gradient_term(n, root, sigma[0, i], gas, 1.0)
        e[i] = exchange + n * (gas + h)
        by_n[0, i] = potential + gas + h + h_n - (1 + h_gas) * rs / 3 * by_rs
        by_sigma[0, i] = response + n * h_sigma


@kernel
def polarised(kind: int, density: np.ndarray, sigma: np.ndarray, e: np.ndarray, by_n: np.ndarray,
              by_sigma: np.ndarray) -> None:
    """The same for two spins. Rows of σ: |∇n↑|², |∇n↓|² and |∇n|²."""
    for i in range(len(e)):
        if density[0, i] < EMPTY and density[1, i] < EMPTY:
            continue
        up, down = max(density[0, i], EMPTY), max(density[1, i], EMPTY)
        n = up + down
        root, roots = _cube_root(n), (_cube_root(2 * up), _cube_root(2 * down))
        rs, zeta, plus, minus = SEITZ / root, (up - down) / n, roots[0] / root, roots[1] / root
        gas, by_rs, by_zeta = _polarised_gas(kind, rs, zeta, plus, minus)
        (more, more_slope), (less, less_slope) = _two_thirds(plus), _two_thirds(minus)
        h, h_n, h_sigma, h_gas, h_phi = 0.0, 0.0, 0.0, 0.0, 0.0
        if kind == PBE:
            h, h_n, h_sigma, h_gas, h_phi = _gradient_term(n, root, sigma[2, i], gas, (more + less) / 2)
        common = gas + h + h_n - (1 + h_gas) * rs / 3 * by_rs
        by_zeta = (1 + h_gas) * by_zeta + h_phi * (more_slope - less_slope) / 2
        e[i] = n * (gas + h)
        by_n[0, i], by_n[1, i] = common + 2 * down / n * by_zeta, common - 2 * up / n * by_zeta
        by_sigma[2, i] = n * h_sigma
        for spin in range(2):
            if density[spin, i] >= EMPTY:
                exchange, potential, response = _exchange(kind, 2 * density[spin, i], roots[spin], 4 * sigma[spin, i])
                e[i] += exchange / 2
                by_n[spin, i] += potential
                by_sigma[spin, i] = 2 * response
