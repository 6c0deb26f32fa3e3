import json
import os
import re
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
    from dasksparc.parallel.connection import local_client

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
