"""What the manuals of releases 8722c3f and 902dc8f name keeps working. Add to these lists, and take nothing away."""

import csv
import json
import re
import warnings
from dataclasses import fields
from importlib import import_module
from inspect import signature
from urllib.request import urlopen

import pytest
from ase import Atoms
from ase.io import read, write

import dasksparc
from dasksparc.cli import execute

IMPORTS = {
    "dasksparc": "ground_state relax md vibrations DaskSparc resume Result read_input start_cluster events __version__ "
                 "DaskSparcError InputError ClusterError CheckpointError NotConvergedError DaskSparcWarning "
                 "polarizability neb run_many start_allocation",
    "dasksparc.events": "Event Started Iteration Step Notice Finished Finding ListStarted RowFinished",
    "dasksparc.checkpoint": "generation read_journal read_store JournalReader",
    "dasksparc.inputs": "read_input read_frames",
    "dasksparc.pseudo.generator": "generate",
    "dasksparc.pseudo.library": "find_potentials",
    "dasksparc.pseudo.upf_writer": "write_upf",
}
ARGUMENTS = {
    "dasksparc:relax": "optimizer fmax steps fix trajectory",
    "dasksparc:md": "steps timestep temperature thermostat damping seed fix trajectory end_temperature ramp_steps",
    "dasksparc:vibrations": "displacement fix trajectory temperature pressure symmetry_number",
    "dasksparc:polarizability": "field_step",
    "dasksparc:neb": "start end images fmax steps fix trajectory",
    "dasksparc:run_many": "structures task dos",
    "dasksparc:start_allocation": "interface dashboard_address",
    "dasksparc:resume": "store tolerance max_iterations steps fmax",
    "dasksparc:read_input": "frame isolate",
    "dasksparc.pseudo.generator:generate": "radii configuration local relativistic",
}
EVENTS = {
    "Started": "title symbols positions origin spacing shape electrons spins states xc tolerance",
    "Iteration": "number free_energy residual converged magnetic_moment fermi_level levels occupations density "
                 "positions seconds phases workers",
    "Step": "task number free_energy largest_force positions scf_iterations temperature total_energy",
    "Finding": "name values",
    "ListStarted": "task names",
    "RowFinished": "index cells",
    "Notice": "kind text",
    "Finished": "outcome",
}
SETTINGS = {
    "xc": "lda", "pseudo": "tm", "charge": 0, "spin": None, "polarized": False, "smearing": 0.002,
    "smearing_type": "gaussian", "spacing": 0.5, "vacuum": 4.0, "cell": None, "intervals": None, "order": 8,
    "boundary": "direct", "charge_tolerance": 1e-7, "reference_radius": 0.6, "tolerance": 1e-3, "max_iterations": 50,
    "min_iterations": 2, "states": 3, "degree": 12, "filter_cutoff": 0.3, "mixing_variable": "density",
    "mixing_weight": 0.8, "mixing_history": 5, "screening": 1.0, "precision": "mixed", "solver": "default",
    "field": None, "accuracy": "normal", "discretisation": "smooth", "domain": "box",
}
RESULT = ("converged residual free_energy energy_terms forces net_force symbols positions atoms eigenvalues "
          "occupations fermi_level gap dipole magnetic_moment density spin_density orbitals grid settings potentials "
          "scf_iterations scf_history seconds warnings to_dict plot hirshfeld_charges hirshfeld_moments "
          "density_of_states")
KEYS = ("converged free_energy_ha energy_terms_ha symbols positions_bohr forces_ha_bohr net_force_ha_bohr "
        "eigenvalues_ha occupations fermi_level_ha gap_ha dipole_e_bohr magnetic_moment_bohr_magneton scf_iterations "
        "scf_residual scf_history grid settings potentials seconds title version warnings hirshfeld_charges_e "
        "hirshfeld_moments_bohr_magneton density_of_states")
TERMS = "band electrostatic double_counting exchange_correlation self overlap_correction entropy"
WITH_UNITS = {"spacing": "_bohr", "vacuum": "_bohr", "cell": "_bohr", "reference_radius": "_bohr", "smearing": "_ha",
              "filter_cutoff": "_ha", "field": "_ha_e_bohr"}
MOTIONS = {  # the keywords; the attributes and JSON keys beyond those that all share; the plots
    "relax": ({"optimizer": "fire", "fmax": 1.0, "steps": 1}, "", "", "steps force"),
    "md": ({"steps": 1, "timestep": 0.4, "temperature": 100, "thermostat": "langevin", "damping": 50, "seed": 1,
            "end_temperature": 200, "ramp_steps": 5},
           "velocities total_energies", "velocities_bohr_fs", "steps temperature"),
    "vibrations": ({"displacement": 0.03, "temperature": 400, "pressure": 2, "symmetry_number": 2},
                   "frequencies modes hessian ir_intensities zero_point_energy enthalpy gibbs_energy entropy "
                   "thermochemistry write_modes animation",
                   "frequencies_per_cm modes hessian_ha_bohr2 ir_intensities_km_mol zero_point_energy_ha enthalpy_ha "
                   "gibbs_energy_ha entropy_j_mol_k temperature_k pressure_bar symmetry_number multiplicity",
                   "spectrum"),
    "polarizability": ({"field_step": 0.002}, "tensor mean principal_values",
                       "polarizability_bohr3 mean_polarizability_bohr3 principal_polarizabilities_bohr3", ""),
    "neb": ({"images": 1, "fmax": 1.0, "steps": 1},
            "barrier reverse_barrier reaction_energy saddle_image images energies",
            "barrier_ha barrier_kcal_mol reverse_barrier_ha reaction_energy_ha saddle_image saddle_positions_bohr "
            "path_positions_bohr path_energies_ha path_distances_bohr path_slopes_ha_bohr", "band"),
}
COLUMNS = ("input formula converged free_energy_ha gap_ha magnetic_moment_bohr_magneton dipole_e_bohr "
           "largest_force_ha_bohr scf_iterations failure warnings")
FUNCTIONALS = ("lda lda_pz pbe rpbe revpbe pbesol pw91 blyp bp86 olyp r2scan rscan scan tpss revtpss m06-l pbe0 b3lyp "
               "b3lyp5 b3pw91 bhandhlyp hf hse06 hse03 hse-sparc cam-b3lyp lc-wpbe tpssh r2scan0 pw6b95 m06 m06-2x "
               "hyb_gga_xc_wb97x gga_x_b88+gga_c_pbe wb97x b88+pbe hf+lyp pbe0(beta=0.4) b3lyp-d3bj")
RUNNING = ("workers threads scheduler cluster worker-timeout dashboard-address json checkpoint checkpoint-every quiet "
           "dry-run tolerance max-iterations allocation interface csv dos")
CALCULATING = (f"{RUNNING} frame isolate xc pseudo charge spin polarized unpolarized smearing smearing-type spacing "
               "vacuum order boundary states degree mixing-weight precision solver field accuracy discretisation "
               "domain")
FLAGS = {
    "run": CALCULATING,
    "relax": f"{CALCULATING} fix trajectory optimizer fmax steps",
    "md": f"{CALCULATING} fix trajectory steps timestep thermostat temperature damping seed end-temperature ramp-steps",
    "vibrations": f"{CALCULATING} fix trajectory displacement temperature pressure symmetry-number modes",
    "polarizability": f"{CALCULATING} field-step",
    "neb": f"{CALCULATING} fix trajectory images fmax steps",
    "resume": f"{RUNNING} steps fmax",
    "info": "verify",
    "dashboard": "port host",
    "report": "output orbitals",
    "export": "density spin-density potential electrostatic-potential esp orbitals output",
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
    assert [job.atoms for job in import_module("dasksparc.inputs").read_frames(tmp_path / "h2.xyz")] == [hydrogen]


def test_functionals(hydrogen, tmp_path):
    write(tmp_path / "h2.xyz", hydrogen)
    assert [name for name in FUNCTIONALS.split()
            if execute(["run", str(tmp_path / "h2.xyz"), "--xc", name, "--dry-run"]) != 0] == []


def test_errors():
    names = "InputError ClusterError CheckpointError NotConvergedError"
    assert all(issubclass(getattr(dasksparc, name), dasksparc.DaskSparcError) for name in names.split())
    assert issubclass(dasksparc.DaskSparcWarning, Warning)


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
    for name in ["levels", "residual", "energy", "phases", "dos"]:
        assert lacking("save", result.plot(name)) == []
    assert lacking("save", result.plot("structure", orbital="homo")) == []
    states = result.density_of_states(width=0.01)
    assert lacking("energies width total projected weights", states) == lacking("s", states.projected["H"]) == []
    assert lacking("energies_ha width_ha total_per_ha", written["density_of_states"]) == []

    stored = import_module("dasksparc.checkpoint").read_store(running["checkpoint"])
    assert lacking("status live problem state progress orbitals result", stored) == []
    assert lacking("symbols positions grid settings potentials", stored.problem) == []
    assert lacking("density energies records forces", stored.state) == lacking("task options", stored.progress) == []
    resumed = dasksparc.resume(running.pop("checkpoint"), **running, checkpoint=None)
    assert resumed.free_energy == result.free_energy


@pytest.mark.parametrize("task", MOTIONS)
def test_tasks(task, hydrogen, running, tmp_path):
    options, attributes, keys, plots = MOTIONS[task]
    ends = [hydrogen, Atoms("H2", [(0, 0, 0), (0.9, 0, 0)])] if task == "neb" else [hydrogen]
    moving = {} if task == "polarizability" else {"fix": [0], "trajectory": tmp_path / "h2.extxyz"}
    result = getattr(dasksparc, task)(*ends, **moving, **options, **running, **SETTINGS)
    assert lacking(f"converged failure final atoms steps plot {attributes}", result) == []
    assert lacking(f"{KEYS} failure scf_converged steps {keys}", result.to_dict()) == []
    for plot in result.plot(), *map(result.plot, plots.split()):
        assert lacking("save", plot) == []
    if moving:
        columns = "energy forces" if task == "neb" else "energy forces dipole"
        assert lacking(columns, read(moving["trajectory"]).calc.results) == []
    if task == "vibrations":
        assert lacking("enthalpy gibbs_energy entropy molar_entropy",
                       result.thermochemistry(temperature=500, pressure=0.1)) == []


def test_a_list(hydrogen, running, tmp_path):
    table = dasksparc.run_many({"hydrogen": hydrogen}, "run", dos=True, **running, **SETTINGS)
    assert lacking("converged to_list to_csv write_csv plot", table) == []
    assert lacking("name converged failure free_energy forces atoms to_dict", table["hydrogen"]) == []
    assert lacking(f"{KEYS} input failure", table.to_list()[0]) == []
    assert lacking("projected_per_ha state_weights", table[0]["density_of_states"]) == []
    assert lacking(COLUMNS, next(csv.DictReader(table.to_csv().splitlines()))) == []


def test_the_live_page(hydrogen, client):
    events = []
    dasksparc.ground_state(hydrogen, client=client, callback=events.append, **SETTINGS)
    [link] = re.findall(r"Dashboard: (\S+)", " ".join(getattr(event, "text", "") for event in events))
    assert link.endswith("/scf")
    with urlopen(link, timeout=60) as page:
        assert page.headers.get_content_type() == "text/html"


def test_the_calculator(hydrogen, client):
    with dasksparc.DaskSparc(client=client, callback=None, worker_timeout=60, **SETTINGS) as hydrogen.calc:
        assert hydrogen.get_potential_energy() < 0
        assert lacking("energy free_energy forces dipole magmom", hydrogen.calc.results) == []
        assert hydrogen.get_charges().shape == hydrogen.get_magnetic_moments().shape == (2,)
        assert lacking("result close get_eigenvalues get_occupation_numbers get_fermi_level", hydrogen.calc) == []
