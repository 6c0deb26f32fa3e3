import numpy as np
import pytest

from dasksparc.physics.orbitals.rounding import Rounded
from dasksparc.physics.orbitals.subspace import partial_products


@pytest.mark.parametrize(("bits", "accuracy"), [(8, 1e-3), (16, 5e-6)])
def test_rounding_errors_cancel_in_the_products(bits, accuracy):
    """The orbitals fall by many orders along the points, and are more than one square on the diagonal holds."""
    y, w = (np.random.default_rng(0).standard_normal((2, 1, 130, 7680)) * np.geomspace(1, 1e-6, 7680)).astype("f4")
    rounded = Rounded.empty(w.shape, bits)
    for state in range(130):
        rounded[0, state] = w[0, state]

    products = partial_products([y[..., 256:]], [rounded[..., 256:]])

    y, w = y[0, :, 256:].astype(float), w[0, :, 256:].astype(float)
    exact = np.tril([y @ y.T, y @ w.T])
    assert abs(np.tril(products[:, 0]) - exact).max() < 3 * accuracy * exact.max()


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_fault_is_not_rounded_away(fault):
    rounded, ones = Rounded.empty((1, 1, 256), 8), np.ones((1, 1, 256), "f4")
    rounded[0, 0] = np.where(np.arange(256) == 7, fault, 1).astype("f4")
    assert not np.isfinite(partial_products([ones], [rounded])).all()
