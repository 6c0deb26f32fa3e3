"""dasksparc pseudo"""

from pathlib import Path
from typing import Annotated

from cyclopts import App, Parameter

from dasksparc.cli import CONVERGED
from dasksparc.errors import InputError
from dasksparc.outputs import write_whole
from dasksparc.physics.model.accuracy import normal_spacing
from dasksparc.pseudo.generator import generate as generate_psp8
from dasksparc.pseudo.library import parse_potential

app = App(name="pseudo", help="Make pseudopotentials.")


@app.command
def generate(
    element: str,
    /,
    *,
    radii: Annotated[list[float] | None, Parameter(consume_multiple=True)] = None,
    configuration: str | None = None,
    local: int = 0,
    relativistic: Annotated[bool | None, Parameter(negative="--non-relativistic")] = None,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    force: bool = False,
) -> int:
    """Write a Troullier-Martins potential for the LDA as a psp8 file.

    Parameters
    ----------
    element
        A chemical symbol.
    radii
        In Bohr, one for each channel from s on. Default: the paper's, or a little beyond the s orbital's peak.
    configuration
        Such as '3s2 3p1 3d0'. Default: the neutral ground state.
    local
        The l of the local channel. Default: 0.
    relativistic
        Solve a scalar-relativistic atom. Default: from potassium on.
    output
        The file to write. Default: ELEMENT.psp8.
    force
        Replace a different file of that name.
    """
    source = generate_psp8(element, radii, configuration, local, relativistic)
    potential = parse_potential(source, element)
    path = output or Path(f"{potential.element}.psp8")
    try:
        if not force and path.is_file() and path.read_bytes() != source:
            raise InputError(f"{path} exists, and is not this potential. Name another file with -o, or give --force.")
        write_whole(path, [source])
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Name a file in a writable folder.") from None
    for line in source.decode().splitlines():
        if line.startswith("# "):
            print(line[2:])
    print(f"Wrote {path}: {potential.valence:g} valence electrons, for a spacing of "
          f"{normal_spacing(potential):.2f} Bohr.\nUse it with --xc lda --pseudo {potential.element}={path}")
    return CONVERGED
