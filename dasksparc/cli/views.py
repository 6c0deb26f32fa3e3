"""dasksparc dashboard, report and export"""

import asyncio
import socket
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from dasksparc.checkpoint.export import cube, pages
from dasksparc.checkpoint.snapshot import read_store
from dasksparc.cli.options import Store
from dasksparc.cli.terminal import Terminal
from dasksparc.errors import InputError
from dasksparc.outputs import check_output, write_output
from dasksparc.views.address import LOOPBACK, listen
from dasksparc.views.page import bokeh_script


def dashboard(store: Store, /, *, port: int | None = None, host: str = LOOPBACK) -> int:
    """Serve the live page from a checkpoint store, following a run that is still writing it.

    Parameters
    ----------
    port
        0 for any that is free. Default: 8787 if it is free, else any.
    host
        The address to listen on. Default: 127.0.0.1. The page has no password, so prefer an SSH tunnel to another.
    """
    bokeh_script()
    board, terminal = pages.open_board(store), Terminal()
    sockets = listen(host, port)
    address, port = sockets[0].getsockname()[:2]
    name = socket.gethostname() if address in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    if board.remark:
        terminal.alert(f"Warning: {board.remark} The page will follow it as it changes.")
    with suppress(KeyboardInterrupt):  # the only way to end it, so no failure
        asyncio.run(pages.serve(board, sockets, lambda: terminal.say(f"Dashboard: http://{name}:{port}/scf\n"
                                                                     "Ctrl-C stops serving it.")))
    return 0


def report(
    store: Store, /, *, output: Annotated[Path | None, Parameter(alias="-o")] = None, orbitals: list[str] | None = None
) -> int:
    """Write a store's page as one HTML file that needs nothing else.

    Parameters
    ----------
    output
        The file. Default: the store's name with .html, in this folder.
    orbitals
        Those to offer as isosurfaces, named as for `export`. Default: homo,lumo.
    """
    output = output or Path(f"{_stem(store)}.html")
    check_output(output, "report")
    write_output(output, "report", pages.report(store, orbitals or ()))
    Terminal().say(f"Wrote {output}")
    return 0


def export(
    store: Store,
    /,
    *,
    density: bool = False,
    spin_density: bool = False,
    potential: bool = False,
    electrostatic_potential: Annotated[bool, Parameter(alias="--esp")] = False,
    orbitals: list[str] | None = None,
    excited_states: list[str] | None = None,
    output: Annotated[Path, Parameter(alias="-o")] = Path(),
) -> int:
    """Write a store's fields as cube files. With none named: the density, and the spin density if there is spin.

    Parameters
    ----------
    density
        The valence density, in electrons/Bohr³.
    spin_density
        Up less down, in electrons/Bohr³.
    potential
        The local Kohn-Sham potential of each spin, in Ha.
    electrostatic_potential
        That of the ions and the electrons, as a positive charge feels it, in Ha/e.
    orbitals
        With commas between: numbers from 1, homo, homo-1, lumo, lumo+1, ranges such as 2:lumo, or all.
    excited_states
        The hole and the electron of each. With commas between: numbers from 1, or all.
    output
        The folder for the files. Default: this one.
    """
    found, terminal = read_store(store), Terminal()
    cubes = cube.chosen_cubes(found, density, spin_density, potential, orbitals or (), electrostatic_potential,
                              excited_states or ())
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {output}: {error.strerror}. Name another folder with -o.") from None
    for fault in found.damage:
        terminal.alert(f"Warning: {store} is damaged: {fault}. Exporting what is sound in it.")
    if (verdict := cube.verdict(found)) != "converged":
        terminal.alert(f"Warning: this run is {verdict}. The first line of each file says so.")
    paths = [output / f"{_stem(store)}-{chosen.name}.cube" for chosen in cubes]
    for path in paths:
        check_output(path, "cube")
    for path, chosen in zip(paths, cubes, strict=True):
        cube.write(path, found, chosen)
        terminal.say(f"Wrote {path}: {chosen.about}")
    return 0


def _stem(store: Path) -> str:
    return store.resolve().name.removesuffix(".zarr")
