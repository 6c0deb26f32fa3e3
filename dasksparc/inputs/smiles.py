"""Three dimensions for a SMILES or a drawing, through RDKit: the lowest of a few conformers, by a force field."""

import os
from pathlib import PurePath
from typing import Any

import numpy as np
from ase import Atoms

from dasksparc.errors import InputError
from dasksparc.inputs.job import TITLE
from dasksparc.inputs.lines import Frames, shown

PREFIX = "smiles:"
CONFORMERS, SEED = 10, 7
MOST_ATOMS = 500
APART = 3.0  # Å, between the molecules of one input


def in_name(name: str | os.PathLike[str]) -> str:
    """The SMILES, if this is no file's name but `smiles:CCO`."""
    text = name.as_posix() if isinstance(name, PurePath) else os.fspath(name)
    return text[len(PREFIX) :] if text.lower().startswith(PREFIX) and not os.path.exists(name) else ""


def smiles_frames(text: str) -> Frames:
    """A frame for each line, which may have a name after its SMILES."""
    lines = [words for line in text.split("\n") if (words := line.split()) and words[0].lower() != "smiles"
             and not words[0].startswith("#")]
    if not lines:
        raise InputError("There is no SMILES to read. Give one, such as CCO.")
    return Frames(len(lines), lambda index: _from_smiles(*lines[index]))


def _from_smiles(text: str, *name: str) -> tuple[Atoms, list[str]]:
    try:
        from rdkit import Chem, rdBase
    except ImportError:
        raise InputError("A SMILES needs the package rdkit. Install it: pip install 'dasksparc[smiles]'") from None
    with rdBase.BlockLogs():
        molecule = Chem.MolFromSmiles(text)
        if molecule is None or not all(atom.GetAtomicNum() for atom in molecule.GetAtoms()):
            raise InputError(f"{shown(text)} is not the SMILES of a whole molecule. Check its brackets, rings and "
                             "valences, and put it in quotes.")
        if (positions := _embedded(molecule := Chem.AddHs(molecule))) is None:
            raise InputError(f"RDKit finds no conformer of {shown(text)}, or it has over {MOST_ATOMS} atoms. Give a "
                             "structure file.")
    listed = list(molecule.GetAtoms())
    atoms = Atoms([atom.GetAtomicNum() for atom in listed], positions, info={"charge": Chem.GetFormalCharge(molecule)})
    atoms.info[TITLE] = " ".join(name) or text
    if any(atom.GetIsotope() for atom in listed):
        atoms.set_masses([atom.GetMass() for atom in listed])
    if any(radicals := [atom.GetNumRadicalElectrons() for atom in listed]):
        atoms.info["unpaired"] = sum(radicals)
        atoms.set_initial_magnetic_moments(radicals)
    return atoms, [f"RDKit made a conformer of {text}. It is rough, and may not be the lowest: relax it."]


def raised(block: str) -> np.ndarray | None:
    """The positions of a MOL block's atoms in three dimensions, if RDKit is there and can tell."""
    try:
        from rdkit import Chem, rdBase
    except ImportError:
        return None
    with rdBase.BlockLogs():
        molecule = Chem.MolFromMolBlock(block, removeHs=False)
        positions = None if molecule is None else _embedded(Chem.AddHs(molecule))
    return None if positions is None else positions[: molecule.GetNumAtoms()]


def _embedded(molecule: Any) -> np.ndarray | None:
    from rdkit import Chem
    from rdkit.Chem import rdDistGeom
    from rdkit.Chem import rdForceFieldHelpers as fields

    if molecule.GetNumAtoms() > MOST_ATOMS or not rdDistGeom.EmbedMultipleConfs(molecule, CONFORMERS, randomSeed=SEED):
        return None
    best = 0
    if fields.MMFFHasAllMoleculeParams(molecule):
        best = int(np.argmin([energy for _, energy in fields.MMFFOptimizeMoleculeConfs(molecule, maxIters=500)]))
    positions, edge = list(molecule.GetConformers())[best].GetPositions(), 0.0
    for part in map(list, Chem.GetMolFrags(molecule)):  # RDKit lays them on top of each other
        positions[part] -= positions[part].mean(axis=0)
        positions[part, 0] += edge - positions[part, 0].min()
        edge = positions[part, 0].max() + APART
    return positions
