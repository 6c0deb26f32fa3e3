"""The flags that the calculations share."""

import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from dasksparc.cli.atoms import named_atoms, words
from dasksparc.errors import InputError
from dasksparc.settings import with_spin

Store = Annotated[Path, Parameter(help="The folder that --checkpoint named.")]


@Parameter(name="*", group="Motion")
@dataclass(frozen=True, kw_only=True)
class Moving:
    fix: list[str] | None = None
    """Atoms to hold: indices from 0, ranges and elements, as in 0,4-7,H. They add to the input's."""
    hold: list[str] | None = None
    """A bond, angle or dihedral to hold, as in 0,1 or 2,0,1,3=90 (Å, degrees); may be repeated. Not for md or neb."""
    trajectory: Path | None = None
    """An .extxyz or .traj file. Default: NAME.COMMAND.extxyz in this folder."""

    def fixed(self, symbols: list[str]) -> list[int]:
        return [atom for word in words(self.fix) for atom in named_atoms("--fix", word, symbols)]


@Parameter(name="*", group="Structure")
@dataclass(frozen=True, kw_only=True)
class Reading:
    frame: str | None = None
    """Which frame of a multi-frame file, counted from 0; for run and relax also all. Default: the last."""
    isolate: bool = False
    """Drop a periodic cell, and treat the atoms as a molecule."""

    def __post_init__(self) -> None:
        if self.frame is not None and not re.fullmatch(r"all|[+-]?\d{1,9}", self.frame.lower()):
            raise InputError(f"--frame {self.frame} names no frame. Give a number from 0, or all.")

    @property
    def all_frames(self) -> bool:
        return (self.frame or "").lower() == "all"

    @property
    def index(self) -> int | None:
        if self.all_frames:
            raise InputError("Only run and relax take --frame all. Give this command the number of one frame.")
        return None if self.frame is None else int(self.frame)


@Parameter(name="*", group="Physics")
@dataclass(frozen=True, kw_only=True)
class Physics:
    xc: str | None = None
    """pbe (default), lda, r2scan, pbe0, b3lyp, hse06 or a name from libxc. Add -d3, -d3bj or -d4 for dispersion."""
    pseudo: list[str] | None = None
    """paw (default), spms, tm, a folder, or EL=FILE; may be repeated."""
    accuracy: str | None = None
    """low, normal (default) or high: spacing, vacuum and tolerance for 1e-3, 5e-5 or 1e-5 Ha/atom."""
    discretisation: str | None = None
    """smooth (default), or paper for SPARC's, which SPARC inputs and --solver paper take."""
    spacing: float | None = None
    """Between grid nodes, in Bohr. Default: what the potentials need for the accuracy."""
    vacuum: float | None = None
    """From the outermost atoms to the box, in Bohr. Default: what the atoms need for the accuracy."""
    domain: str | None = None
    """spheres or box: whether orbitals live only near atoms. Default: spheres, where that saves much."""
    charge: float | None = None
    """Net charge: 1 for a cation."""
    spin: str | None = None
    """Unpaired electrons (2S), held fixed; 0,2,4 finds the lowest. Default: free with moments or an odd count."""
    multiplicity: str | None = None
    """2S + 1, in the place of --spin: 3 for a triplet; 1,3,5 finds the lowest."""
    moments: list[str] | None = None
    """Starting spin moments of atoms, ranges or elements, as in 0=4,3=-4 or Fe=4. They replace the input's."""
    polarized: Annotated[bool | None, Parameter(negative="--unpolarized")] = None
    """Force spin polarisation on or off."""
    smearing: float | None = None
    """Width in Ha. Default: 0.001."""
    smearing_type: str | None = None
    """fermi-dirac (default) or gaussian."""
    field: tuple[float, float, float] | None = None
    """A uniform electric field's x, y and z, in Ha/(e Bohr), which is 51.4 V/Å."""
    solvent: str | None = None
    """A name such as water, dmso or toluene, for the SMD model; a relative permittivity; or none."""
    tolerance: float | None = None
    """Of the SCF's relative residual. Default: 1e-6 at normal accuracy."""
    exchange_tolerance: float | None = None
    """What a hybrid may lose with distant pairs of orbitals, in Ha/atom; 0 takes all. Default: by the accuracy."""
    max_iterations: int | None = None
    """Of each SCF. Default: 200."""
    states: int | None = None
    """Orbitals for each spin; more are added if the highest is occupied."""
    order: int | None = None
    """Of the finite differences. Default: 12."""
    boundary: str | None = None
    """multipole or direct: how the potential at the box's faces is found. Default: by the shape."""
    solver: str | None = None
    """default, or paper for the settings of the SPARC paper."""
    degree: int | None = None
    """Of the Chebyshev filter. Default: chosen for each orbital."""
    mixing_weight: float | None = None
    """Of Anderson mixing. Lower it if the SCF oscillates."""
    stability: bool | None = None
    """Test whether the state is a minimum, with spin, and go down if not. Default: for open shells."""
    precision: str | None = None
    """mixed (default); double, for the orbitals; or plain, which takes no shortcut in arithmetic."""

    def over(self, settings: dict[str, Any]) -> dict[str, Any]:
        """An input file's settings with these flags laid over them."""
        flags = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "moments"}
        flags = with_spin(flags | {name: _numbers(name, flags[name]) for name in ("spin", "multiplicity")})
        merged = settings | {name: value for name, value in flags.items() if value is not None}
        if self.moments and self.polarized is False:
            raise InputError("--moments needs spin polarisation. Drop either that or --unpolarized.")
        if self.polarized is None and isinstance(flags["spin"], list) and not self.moments:
            merged["polarized"] = settings.get("polarized") or None  # a singlet among them may do without
        elif self.polarized is None and (flags["spin"] or self.moments):
            merged["polarized"] = True
        if self.pseudo:
            merged["pseudo"] = _potentials(self.pseudo, settings.get("pseudo"))
        return merged


def _numbers(flag: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in words([text]) or [""]]
    except ValueError:
        raise InputError(f"--{flag} {text} is not a number, or several with commas. --spin counts unpaired electrons: "
                         "for S = 5/2, give --spin 5 or --multiplicity 6.") from None


def _potentials(choices: list[str], from_file: dict[str, str] | None) -> str | dict[str, str]:
    pairs = [choice.partition("=") for choice in choices]
    files = {name.capitalize(): path for name, _, path in pairs if path and name.isalpha() and len(name) < 3}
    sets = [choice for choice, (element, _, _) in zip(choices, pairs, strict=True) if element.capitalize() not in files]
    if len(sets) > 1:
        raise InputError(f"--pseudo names both {sets[0]} and {sets[1]}. Give one set, and EL=FILE for exceptions.")
    if sets:
        return files | {"default": sets[0]} if files else sets[0]
    if from_file and any(key.isdigit() for key in from_file):
        raise InputError("The .ion file gives one element several potentials. Change its PSEUDO_POT lines instead.")
    return (from_file or {}) | files


@Parameter(name="*", group="Where")
@dataclass(frozen=True, kw_only=True)
class Where:
    workers: int | None = None
    """Start this many worker processes here. Default: threads in this process."""
    threads: int | None = None
    """For each worker on this machine. Default: all cores, shared out."""
    scheduler: str | None = None
    """Use the Dask scheduler at this address."""
    cluster: Path | None = None
    """Start the batch cluster that this YAML file describes."""
    allocation: bool = False
    """Run on the Slurm job that this command is in, with a worker for each task."""
    interface: str | None = None
    """The network between the nodes of --allocation, as ib0. Default: that of the first node's name."""
    worker_timeout: float = 86400
    """Seconds to wait while there are no workers. Default: a day."""
    dashboard_address: str | None = None
    """PORT or HOST:PORT of the live page. Default: 127.0.0.1, on port 8787 if it is free."""

    def __post_init__(self) -> None:
        local = "--workers" if self.workers is not None else "--threads" if self.threads is not None else None
        others = {"--scheduler": self.scheduler, "--cluster": self.cluster, "--allocation": self.allocation}
        places = [flag for flag in (local, *(flag for flag, value in others.items() if value)) if flag]
        if len(places) > 1:
            raise InputError(f"{places[0]} and {places[1]} both say where to run. Give one of them.")
        if self.dashboard_address and (self.scheduler or self.cluster):
            remedy = "give it to `dask scheduler`" if self.scheduler else "set dashboard_address in the cluster file"
            raise InputError(f"With {places[0]}, the scheduler places the page. Drop --dashboard-address; {remedy}.")
        if self.interface and not self.allocation:
            raise InputError("--interface is for --allocation. Drop it; a cluster file has its own key, interface.")
        if self.allocation:
            from dasksparc.cluster.batch.nodes import check_inside_job

            check_inside_job()


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class Output:
    json: Path | None = None
    """Write the results to this file."""
    csv: Path | None = None
    """Write a row for each input to this file."""
    methods: Path | None = None
    """Write a methods paragraph, its references and the coordinates to this file, for a paper."""
    dos: bool = False
    """Project the density of states on each element's s, p, d and f orbitals, in the summary and the JSON."""
    esp_charges: bool = False
    """Fit atomic charges to the electrostatic potential (Merz-Kollman), in the summary and the JSON."""
    checkpoint: Path | None = None
    """Keep checkpoints in this folder, a zarr store. If it holds this same calculation, go on from there."""
    checkpoint_every: float | None = None
    """Seconds between checkpoints; 0 for each iteration. Default: as often as costs under 5% of the run."""
    quiet: bool = False
    """Print only warnings and errors."""
    dry_run: bool = False
    """Print the grid, states, chunks and memory, and stop."""
