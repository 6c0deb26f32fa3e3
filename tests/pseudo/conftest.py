import numpy as np
import pytest

from dasksparc.pseudo.library import spms_folder


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DASKSPARC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(scope="session")
def spms():
    return {path.name.split("_")[1]: path for path in sorted(spms_folder().glob("*.psp8"))}


@pytest.fixture(scope="session")
def assert_same_physics():
    def check(one, other, tolerance=0.0):
        def close(a, b):
            np.testing.assert_allclose(a[: len(b)], b[: len(a)], rtol=tolerance, atol=tolerance)

        assert (one.element, one.valence, one.xc, one.step) == (other.element, other.valence, other.xc, other.step)
        close(one.local, other.local)
        assert (one.core_density is None) == (other.core_density is None)
        if one.core_density is not None:
            close(one.core_density, other.core_density)
        for a, b in zip(one.projectors, other.projectors, strict=True):
            assert (a.l, a.radius, np.sign(a.energy)) == (b.l, b.radius, np.sign(b.energy))
            close(abs(a.energy) ** 0.5 * a.values, abs(b.energy) ** 0.5 * b.values)

    return check
