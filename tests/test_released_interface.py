"""What the manual of release 8722c3f names keeps working. Later releases add to these lists and take nothing away."""

import json
import re
import warnings
from dataclasses import fields
from importlib import import_module
from inspect import signature

import pytest
from ase import Atoms
from ase.io import write

import dasksparc
from dasksparc.cli import execute

IMPORTS = {
    "dasksparc": "ground_state relax md vibrations DaskSparc resume Result read_input start_cluster events __version__ "
                 "DaskSparcError InputError ClusterError CheckpointError NotConvergedError DaskSparcWarning",
    "dasksparc.events": "Event Started Iteration Step Notice Finished",
    "dasksparc.checkpoint": "generation read_journal read_store JournalReader",
    "dasksparc.inputs": "read_input",
    "dasksparc.pseudo.generator": "generate",
    "dasksparc.pseudo.library": "find_potentials",
    "dasksparc.pseudo.upf_writer": "write_upf",
}
ARGUMENTS = {
    "dasksparc:relax": "optimizer fmax steps fix trajectory",
    "dasksparc:md": "steps timestep temperature thermostat damping seed fix trajectory",
    "dasksparc:vibrations": "displacement fix trajectory",
    "dasksparc:resume": "store tolerance max_iterations steps fmax",
    "dasksparc:read_input": "frame isolate",
    "dasksparc.pseudo.generator:generate": "radii configuration local relativistic",
}
EVENTS = {
    "Started": "title symbols positions origin spacing shape electrons spins states xc tolerance",
    "Iteration": "number free_energy residual converged magnetic_moment fermi_level levels occupations density "
                 "positions seconds phases workers",
    "Step": "task number free_energy largest_force positions scf_iterations temperature total_energy",
    "Notice": "kind text",
    "Finished": "outcome",
}
SETTINGS = {
    "xc": "lda", "pseudo": "tm", "charge": 0, "spin": None, "polarized": False, "smearing": 0.002,
    "smearing_type": "gaussian", "spacing": 0.5, "vacuum": 4.0, "cell": None, "intervals": None, "order": 8,
    "boundary": "direct", "charge_tolerance": 1e-7, "reference_radius": 0.6, "tolerance": 1e-3, "max_iterations": 50,
    "min_iterations": 2, "states": 3, "degree": 12, "filter_cutoff": 0.3, "mixing_variable": "density",
    "mixing_weight": 0.8, "mixing_history": 5, "screening": 1.0, "precision": "mixed", "solver": "default",
}
RESULT = ("converged residual free_energy energy_terms forces net_force symbols positions atoms eigenvalues "
          "occupations fermi_level gap dipole magnetic_moment density spin_density orbitals grid settings potentials "
          "scf_iterations scf_history seconds warnings to_dict plot")
KEYS = ("converged free_energy_ha energy_terms_ha symbols positions_bohr forces_ha_bohr net_force_ha_bohr "
        "eigenvalues_ha occupations fermi_level_ha gap_ha dipole_e_bohr magnetic_moment_bohr_magneton scf_iterations "
        "scf_residual scf_history grid settings potentials seconds title version warnings")
TERMS = "band electrostatic double_counting exchange_correlation self overlap_correction entropy"
WITH_UNITS = {"spacing": "_bohr", "vacuum": "_bohr", "cell": "_bohr", "reference_radius": "_bohr", "smearing": "_ha",
              "filter_cutoff": "_ha"}
MOTIONS = {  # the keywords, and the attributes and JSON keys beyond those that all share
    "relax": ({"optimizer": "fire", "fmax": 1.0, "steps": 1}, "", ""),
    "md": ({"steps": 1, "timestep": 0.4, "temperature": 100, "thermostat": "langevin", "damping": 50, "seed": 1},
           "velocities total_energies", "velocities_bohr_fs"),
    "vibrations": ({"displacement": 0.03}, "frequencies modes hessian", "frequencies_per_cm modes hessian_ha_bohr2"),
}
RUNNING = ("workers threads scheduler cluster worker-timeout dashboard-address json checkpoint checkpoint-every quiet "
           "dry-run tolerance max-iterations")
CALCULATING = (f"{RUNNING} frame isolate xc pseudo charge spin polarized unpolarized smearing smearing-type spacing "
               "vacuum order boundary states degree mixing-weight precision solver")
FLAGS = {
    "run": CALCULATING,
    "relax": f"{CALCULATING} fix trajectory optimizer fmax steps",
    "md": f"{CALCULATING} fix trajectory steps timestep thermostat temperature damping seed",
    "vibrations": f"{CALCULATING} fix trajectory displacement",
    "resume": f"{RUNNING} steps fmax",
    "info": "verify",
    "dashboard": "port host",
    "report": "output",
    "export": "density spin-density potential orbitals output",
    "pseudo generate": "radii configuration local relativistic non-relativistic output force",
}


def lacking(names, thing):
    has = thing.__contains__ if isinstance(thing, dict | set) else lambda name: hasattr(thing, name)
    return [name for name in names.split() if not has(name)]


@pytest.fixture
def hydrogen():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dasksparc.DaskSparcWarning)
        yield Atoms("H2", [(0, 0, 0), (0.74, 0, 0)])


@pytest.fixture
def running(client, tmp_path):
    return {"client": client, "callback": lambda event: None, "checkpoint": tmp_path / "run.zarr",
            "checkpoint_every": 100, "worker_timeout": 60}


@pytest.mark.parametrize("module", IMPORTS)
def test_import_paths(module):
    assert lacking(IMPORTS[module], import_module(module)) == []


@pytest.mark.parametrize("function", ARGUMENTS)
def test_arguments(function):
    module, name = function.split(":")
    assert lacking(ARGUMENTS[function], set(signature(getattr(import_module(module), name)).parameters)) == []


@pytest.mark.parametrize("event", EVENTS)
def test_the_fields_of_events(event):
    assert lacking(EVENTS[event], {field.name for field in fields(getattr(dasksparc.events, event))}) == []


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert execute([*command.split(), "--help"]) == 0
    assert lacking(FLAGS[command], set(re.findall(r"--([a-z-]+)", capsys.readouterr().out))) == []


def test_a_job(hydrogen, tmp_path):
    write(tmp_path / "h2.xyz", hydrogen)
    assert lacking("atoms settings task task_options notes", dasksparc.read_input(tmp_path / "h2.xyz")) == []


def test_a_ground_state_its_json_and_its_store(hydrogen, running):
    result = dasksparc.ground_state(hydrogen, **running, **SETTINGS)

    written = json.loads(json.dumps(result.to_dict()))
    assert lacking(RESULT, result) == lacking("origin spacing shape node_volume", result.grid) == []
    assert lacking(KEYS, written) == lacking(TERMS, written["energy_terms_ha"]) == []
    assert sum(written["energy_terms_ha"].values()) == pytest.approx(written["free_energy_ha"], abs=1e-10)
    assert lacking(" ".join(name + WITH_UNITS.get(name, "") for name in SETTINGS), written["settings"]) == []
    assert lacking("shape spacing_bohr origin_bohr", written["grid"]) == []
    assert lacking("element name sha256 xc valence", written["potentials"][0]) == []
    assert lacking("free_energy_ha residual", written["scf_history"][0]) == []
    assert lacking("save", result.plot("density", axis="x", position=0.0)) == []

    stored = import_module("dasksparc.checkpoint").read_store(running["checkpoint"])
    assert lacking("status live problem state progress orbitals result", stored) == []
    assert lacking("symbols positions grid settings potentials", stored.problem) == []
    assert lacking("density energies records forces", stored.state) == lacking("task options", stored.progress) == []
    resumed = dasksparc.resume(running.pop("checkpoint"), **running, checkpoint=None)
    assert resumed.free_energy == result.free_energy


@pytest.mark.parametrize("task", MOTIONS)
def test_moving_atoms(task, hydrogen, running, tmp_path):
    options, attributes, keys = MOTIONS[task]
    result = getattr(dasksparc, task)(hydrogen, fix=[0], trajectory=tmp_path / "h2.extxyz", **options, **running,
                                      **SETTINGS)
    assert lacking(f"converged failure final atoms steps {attributes}", result) == []
    assert lacking(f"{KEYS} failure scf_converged steps {keys}", result.to_dict()) == []


def test_the_calculator(hydrogen, client):
    with dasksparc.DaskSparc(client=client, callback=None, worker_timeout=60, **SETTINGS) as hydrogen.calc:
        assert hydrogen.get_potential_energy() < 0
        assert lacking("energy free_energy forces dipole magmom", hydrogen.calc.results) == []
        assert lacking("result close get_eigenvalues get_occupation_numbers get_fermi_level", hydrogen.calc) == []
