"""dasksparc vibrations, polarizability and neb"""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from dasksparc.cli.motion import Moving, perform
from dasksparc.cli.options import Input, Output, Physics, Reading, Where
from dasksparc.inputs import read_input


def vibrations(
    input: Input,
    /,
    *,
    displacement: float | None = None,
    temperature: float | None = None,
    pressure: float | None = None,
    symmetry_number: int | None = None,
    modes: Path | None = None,
    moving: Moving = Moving(),
    reading: Reading = Reading(),
    physics: Physics = Physics(),
    where: Where = Where(),
    output: Output = Output(),
) -> int:
    """Find a relaxed structure's harmonic modes, its infrared spectrum, and its enthalpy, entropy and Gibbs energy.

    Parameters
    ----------
    displacement
        Of each coordinate, both ways, in Bohr. Default: 0.02.
    temperature
        In K. Default: 298.15.
    pressure
        In bar. Default: 1.
    symmetry_number
        Of the rotations. Default: found from the structure.
    modes
        Write the modes to this .xyz file, which Jmol and others animate.
    """
    job = read_input(input, reading.index, isolate=reading.isolate)
    conditions = {"temperature": temperature, "pressure": pressure, "symmetry_number": symmetry_number}
    return perform(job, input, physics, where, output, "vibrations", {"displacement": displacement}, moving,
                   conditions=conditions, modes=modes)


def polarizability(
    input: Input,
    /,
    *,
    field_step: float | None = None,
    reading: Reading = Reading(),
    physics: Physics = Physics(),
    where: Where = Where(),
    output: Output = Output(),
) -> int:
    """Find the static polarizability tensor. By default the box has more vacuum than usual.

    Parameters
    ----------
    field_step
        The field along each axis, both ways, in Ha/(e Bohr). Default: 0.001.
    """
    job = read_input(input, reading.index, isolate=reading.isolate)
    return perform(job, input, physics, where, output, "polarizability", {"field_step": field_step})


def neb(
    start: Annotated[Path, Parameter(help="The relaxed structure that the path leaves.")],
    end: Annotated[Path, Parameter(help="The one that it reaches, with the same atoms in the same order.")],
    /,
    *,
    images: int | None = None,
    fmax: float | None = None,
    steps: int | None = None,
    moving: Moving = Moving(),
    reading: Reading = Reading(),
    physics: Physics = Physics(),
    where: Where = Where(),
    output: Output = Output(),
) -> int:
    """Find the barrier and the saddle point between two structures, with a climbing-image nudged elastic band.

    Parameters
    ----------
    images
        Between the two ends. Default: 5.
    fmax
        The largest force of the band that may remain on an atom, in Ha/Bohr. Default: 5e-4.
    steps
        The most paths to try after the first. Default: 100.
    """
    job, last = (read_input(path, reading.index, isolate=reading.isolate) for path in (start, end))
    flags = {"images": images, "fmax": fmax, "steps": steps}
    return perform(job, start, physics, where, output, "neb", flags, moving, end=(end, last))
