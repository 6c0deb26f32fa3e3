"""Against Debian's abinit-data, quantum-espresso-data and quantum-espresso."""

import os
import re
import subprocess
from functools import cache
from pathlib import Path

import pytest

from dasksparc.errors import InputError
from dasksparc.pseudo.all_electron import solve_atom
from dasksparc.pseudo.configuration import ground_configuration
from dasksparc.pseudo.library import find_potentials, read_potential
from dasksparc.pseudo.pseudo_atom import pseudo_atom
from dasksparc.pseudo.upf_writer import write_upf

pytestmark = pytest.mark.system
KINDS = "ultrasoft|PAW|spin-orbit|bare Coulomb|non-Coulombic tail|in ABINIT's|PSML"
# Carbon with a core hole, and Ni²⁺ with no projector for the 4s shell, which puts the neutral atom's 3d 0.04 Ha off.
NOT_FOR_THE_GROUND_STATE = ("Ch_PBE_TM_2pj.UPF.gz", "Ni_PBE_TM_2pj.UPF.gz")


@cache
def all_electron_levels(element):
    orbitals = solve_atom(element, ground_configuration(element), relativistic=True).orbitals
    return [(l, orbitals[n, l].level) for n, l in sorted(orbitals, reverse=True)]


@pytest.mark.parametrize(
    ("folder", "at_least"),
    [("/usr/share/abinit/psp", 60), ("/usr/share/espresso/pseudo", 15), ("/usr/share/doc/quantum-espresso", 0)],
)
def test_every_file_has_the_all_electron_levels_or_is_refused_by_kind(folder, at_least):
    loaded = 0
    for path in sorted(filter(Path.is_file, Path(folder).rglob("*"))):
        ours = re.search(r"\.(psp8|upf)(\.gz)?$", path.name, re.IGNORECASE)
        if not ours and "doc" in path.parts:
            continue
        try:
            potential = read_potential(path)
        except InputError as error:
            assert re.search(KINDS if ours else KINDS + "|another format", str(error).removeprefix(path.name)), path
            continue
        loaded += 1
        shells = [shell for shell in pseudo_atom(potential).shells if shell.occupation]
        assert all(-6 < shell.level < -0.05 for shell in shells), path
        if path.name in NOT_FOR_THE_GROUND_STATE:
            continue
        for l in {shell.l for shell in shells}:
            levels = [shell.level for shell in reversed(shells) if shell.l == l]
            expected = [level for other, level in all_electron_levels(potential.element) if other == l]
            # The files differ from this atom in functional, relativity and reference configuration.
            assert levels == pytest.approx(expected[: len(levels)], rel=0.03, abs=0.04), path
    assert loaded >= at_least


@pytest.mark.parametrize("element", ["H", "Si"])
def test_quantum_espresso_finds_the_same_atom_in_a_written_file(tmp_path, element):
    (potential,) = find_potentials([element], "tm", "lda")
    (tmp_path / "atom.upf").write_bytes(write_upf(potential))
    atom = pseudo_atom(potential)
    filling = [shell.occupation / (2 * shell.l + 1) for shell in atom.shells for _ in range(2 * shell.l + 1)]
    script = f"""&control pseudo_dir='.', disk_io='none' /
&system ibrav=1, celldm(1)=20, nat=1, ntyp=1, ecutwfc=60, nbnd={len(filling)}, occupations='from_input' /
&electrons /
ATOMIC_SPECIES
{element} 1 atom.upf
ATOMIC_POSITIONS bohr
{element} 0 0 0
K_POINTS gamma
OCCUPATIONS
{" ".join(map(str, filling))}
"""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    output = subprocess.check_output(["pw.x"], input=script, text=True, cwd=tmp_path, env=environment)
    assert float(re.search(r"!.*= +(\S+) Ry", output)[1]) / 2 == pytest.approx(atom.energy, abs=2e-4)
