import json
import os
import re
from fractions import Fraction
from math import prod
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

REFERENCE = Path(__file__).parent / "reference"


@pytest.fixture
def reference_case(tmp_path):
    """name -> (the path of a SPARC input whose potentials are in place, another program's result for it)"""
    from dasksparc.pseudo.library import find_potentials

    def lay_out(name):
        folder = tmp_path / name
        folder.mkdir(exist_ok=True)
        (tmp_path / "pseudo").mkdir(exist_ok=True)
        for suffix in ".inpt", ".ion":
            (folder / f"{name}{suffix}").write_text((REFERENCE / f"{name}{suffix}").read_text())
        for element in re.findall(r"pseudo/(\w+)\.pbe\.psp8", (folder / f"{name}.ion").read_text()):
            [potential] = find_potentials([element], "spms", "pbe")
            (tmp_path / "pseudo" / f"{element}.pbe.psp8").write_bytes(potential.source)
        return folder / f"{name}.inpt", json.loads((REFERENCE / f"{name}.json").read_text())

    return lay_out


@pytest.fixture(scope="session")
def client():
    """Two threads in this process."""
    from dasksparc.cluster.connection import local_client

    with local_client(threads=2) as client:
        yield client


@pytest.fixture
def water():
    """Bent and tilted, so that no force vanishes by symmetry."""
    from ase import Atoms

    return Atoms("OH2", [(0.02, -0.01, 0.12), (0.21, 0.74, -0.48), (-0.13, -0.78, -0.44)])


@pytest.fixture
def coarse():
    """Settings under which a small molecule takes about a second."""
    return {"spacing": 0.4, "vacuum": 5.0}


@pytest.fixture(scope="session")
def sparse_laplacian():
    """(shape, spacing, order) -> ∇² with zeros beyond the nodes, from Lagrange's polynomials."""
    from scipy import sparse

    def curvature(node, nodes):
        """At 0, of the polynomial that is 1 at `node` and 0 at the other nodes."""
        others = [other for other in nodes if other != node]
        constant, linear, quadratic = 1, 0, 0
        for other in others:
            constant, linear, quadratic = -other * constant, constant - other * linear, linear - other * quadratic
        return float(Fraction(2 * quadratic, prod(node - other for other in others)))

    def laplacian(shape, spacing, order):
        nodes = range(-order // 2, order // 2 + 1)
        x, y, z = (
            sum(curvature(node, nodes) / h**2 * sparse.eye_array(n, k=node) for node in nodes if abs(node) < n)
            for n, h in zip(shape, spacing, strict=True)
        )
        return sparse.kronsum(sparse.kronsum(z, y), x).tocsr()

    return laplacian


@pytest.fixture(scope="session")
def nodes_of():
    """(grid, margin) -> the positions (nx, ny, nz, 3) of the nodes, and of `margin` more beyond each face."""
    import numpy as np

    def nodes(grid, margin=0):
        indices = np.moveaxis(np.indices(np.add(grid.shape, 2 * margin)), 0, -1) - margin
        return grid.origin + indices * grid.spacing

    return nodes


@pytest.fixture(scope="session")
def complex_harmonics():
    """(l, vectors) -> SciPy's Y_lm in their directions, with a row for each m."""
    import numpy as np
    from scipy.special import sph_harm_y

    def harmonics(l, vectors):
        x, y, z = vectors.reshape(-1, 3).T
        return sph_harm_y(l, np.arange(-l, l + 1)[:, None], np.arctan2(np.hypot(x, y), z), np.arctan2(y, x))

    return harmonics


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Under `--dist loadgroup`, a file's marked tests stay together, as they share a Slurm, a browser or results."""
    for item in items:
        if item.get_closest_marker("system") or item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}-{item.path.stem}"))
