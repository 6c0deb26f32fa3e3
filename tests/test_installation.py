"""The package as users get it: in a new environment, far from the checkout."""

import json
import os
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import ase.io
import numpy as np
import pytest

import dasksparc

pytestmark = pytest.mark.system

ROOT = Path(__file__).parents[1]
WATER = ROOT / "examples" / "water.xyz"


def output(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def built_wheel(folder):
    output(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT, cwd=folder)
    [wheel] = folder.glob("*.whl")
    return wheel


def git_url(folder):
    """Of the last commit, so a file that was never added shows."""
    return f"git+{ROOT.as_uri()}"


@pytest.fixture(scope="module")
def expected(client):
    return dasksparc.ground_state(ase.io.read(WATER), client=client, spacing=0.35)


@pytest.mark.parametrize("source", [built_wheel, git_url])
def test_an_installed_copy_runs_water(source, tmp_path, expected):
    home = tmp_path / "new environment"
    venv.create(home, symlinks=True)
    python = home / "bin" / "python"
    output(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", source(tmp_path), cwd=tmp_path)
    # Borrows the dependencies. Python reads no .pth files in a folder added this way, so the checkout stays unseen.
    [packages] = home.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))

    imported = output(python, "-c", "import dasksparc; print(dasksparc.__file__)", cwd=tmp_path)
    assert Path(imported.strip()) == packages / "dasksparc" / "__init__.py"
    tracked = output("git", "ls-tree", "-r", "--name-only", "HEAD", "dasksparc", cwd=ROOT).splitlines()
    assert tracked and [name for name in tracked if not (packages / name).exists()] == []

    if source is git_url:  # the wheel's copy shows that kernels compile; their cache is named for their source
        cache = "dasksparc/physics/kernels/__pycache__"
        shutil.copytree(ROOT / cache, packages / cache,
                        ignore=shutil.ignore_patterns("*.pyc", "*.tmp"), dirs_exist_ok=True)
    output(home / "bin" / "dasksparc", "run", WATER, "--spacing", "0.35", "--json", "water.json", cwd=tmp_path)

    result = json.loads((tmp_path / "water.json").read_text())
    assert result["converged"] and result["version"] == dasksparc.__version__
    assert result["free_energy_ha"] == pytest.approx(expected.free_energy, abs=1e-5)
    np.testing.assert_allclose(result["forces_ha_bohr"], expected.forces, rtol=0, atol=1e-4)
