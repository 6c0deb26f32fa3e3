"""Chemists' formats that state more than ASE's readers take from them. Each reader turns a Source into Atoms."""

import re
from collections.abc import Callable
from pathlib import PurePath

from ase import Atoms

from dasksparc.inputs.formats import (
    exchange,
    gaussian,
    gromacs,
    logs,
    mol2,
    molfile,
    nwchem,
    orca,
    outputs,
    pdb,
    qchem,
    turbomole,
)
from dasksparc.inputs.formats.source import Source

Reader = Callable[[Source], Atoms]

# An output repeats its input, so outputs come first.
_OUTPUTS: dict[str, Reader] = {
    r"Entering Gaussian System|^ Copyright.*Gaussian, Inc|^ +(Input|Standard) orientation:": logs.read_gaussian,
    r"^Number of atoms +I +\d": exchange.read_checkpoint,
    r"\* O +R +C +A \*": logs.read_orca,
    r"Northwest Computational Chemistry Package": logs.read_nwchem,
    r"A Quantum Leap Into The Future|GAMESS VERSION|Firefly (version|\(PC)"
    r"|G A M E S S - U K|PROGRAM SYSTEM MOLPRO|Psi4: An Open-Source|Dalton - An Electronic"
    r"|Amsterdam Density Functional|Jaguar version \d|\*\* +MOPAC(20| v)"
    r"|^ +(This run of MOLCAS|OPE.*MOLCAS)": outputs.read,
}
_UNMISTAKABLE_SUFFIXES: dict[str, Reader] = {
    ".pdb": pdb.read, ".ent": pdb.read, ".pqr": pdb.read_pqr, ".pdbqt": pdb.read_pdbqt, ".gro": gromacs.read_gro,
    ".g96": gromacs.read_g96, ".ein": exchange.read_external, ".gjf": gaussian.read, ".sdf": molfile.read,
    ".mol2": mol2.read,
}
_CONTENTS: dict[str, Reader] = {
    r"^[ \t]*@<TRIPOS>": mol2.read,
    r"\d[ \t]*V[23]000[ \t]*$": molfile.read,
    r"^[ \t]*\$coord\b": turbomole.read,
    r"^[ \t]*\$molecule\b": qchem.read,
    r"^[ \t]*(\*[ \t]*(xyz|int|internal|gzmt|pdb)(file)?[ \t]+[-+\d]|%[ \t]*coords\b)": orca.read,
    r"^[ \t]*geometry\b(?![ \t]*[={])(?s:.*)^[ \t]*task[ \t]+(\w*(scf|dft|mp2)|ccsd|tce|pspw)": nwchem.read,
    r'\A\s*\{(?=(?s:.*)"symbols")(?=(?s:.*)"geometry")': exchange.read_qcschema,
    r"^(ATOM  |HETATM).{24}( *-?\d+\.\d{3}){3}": pdb.read,
    r"\A\s*([%!].*\n\s*)*#.*\n(.+\n)*[ \t]*\n(.+\n)+[ \t]*\n[ \t]*[-+]?\d+[ \t,]+\d+\b": gaussian.read,
}
_SUFFIXES: dict[str, Reader] = {
    ".com": gaussian.read, ".gau": gaussian.read, ".mol": molfile.read, ".sd": molfile.read, ".mdl": molfile.read,
    ".nw": nwchem.read, ".nwi": nwchem.read, ".coord": turbomole.read, ".tmol": turbomole.read,
}
_PERIODIC_NWCHEM = r"^[ \t]*(system[ \t]+(crystal|surface|polymer)\b|Lattice Parameters)"


def reader_for(name: str, text: str) -> Reader | None:
    """None leaves the file to ASE."""

    def shows(pattern: str, flags: int = re.IGNORECASE) -> bool:
        return bool(re.search(pattern, text[:2_000_000], flags | re.MULTILINE))

    suffix = PurePath(name).suffix.lower()
    reader = (
        _UNMISTAKABLE_SUFFIXES.get(suffix)
        or next((reader for pattern, reader in _OUTPUTS.items() if shows(pattern, 0)), None)
        or next((reader for pattern, reader in _CONTENTS.items() if shows(pattern)), None)
        or _SUFFIXES.get(suffix)
    )
    # ASE takes the cell from NWChem's outputs, and from the inputs that it wrote itself.
    return None if (suffix == ".nwi" or reader is logs.read_nwchem) and shows(_PERIODIC_NWCHEM) else reader
