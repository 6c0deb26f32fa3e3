import re
from pathlib import Path

import numpy as np
import pytest
from ase.units import Bohr

from dasksparc.errors import InputError
from dasksparc.inputs import keywords, read_input
from dasksparc.settings import Settings
from dasksparc.tasks.md import DynamicsOptions

INPT = "CELL: 10 12 14\nFD_GRID: 40 48 56\nBC: D D D\nEXCHANGE_CORRELATION: GGA_PBE\n"
ION = """ATOM_TYPE: O
N_TYPE_ATOM: 1
PSEUDO_POT: O.psp8
COORD:
5 6 7
ATOM_TYPE: H
PSEUDO_POT: my potentials/H.psp8  # a comment
N_TYPE_ATOM: 2
COORD:
5 7.5 8.4
5 4.5 8.4
"""
POSITIONS = [[5, 6, 7], [5, 7.5, 8.4], [5, 4.5, 8.4]]


@pytest.fixture
def sparc(read):
    (read.folder / "my potentials").mkdir()
    for name in ("O.psp8", "my potentials/H.psp8"):
        (read.folder / name).touch()

    def read_pair(inpt=INPT, ion=ION, **options):
        (read.folder / "a.ion").write_bytes(ion if isinstance(ion, bytes) else ion.encode())
        return read(inpt, "a.inpt", **options)

    return read_pair


def test_a_minimal_input_gets_sparcs_defaults(sparc, read):
    job = sparc()
    assert job.settings == {
        "xc": "pbe",
        "boundary": "multipole",
        "reference_radius": 0.5,
        "discretisation": "paper",
        "polarized": False,
        "smearing_type": "gaussian",
        "smearing": pytest.approx(0.007349864),
        "cell": (10, 12, 14),
        "intervals": (40, 48, 56),
        "pseudo": {"O": str(read.folder / "O.psp8"), "H": str(read.folder / "my potentials/H.psp8")},
    }
    assert np.allclose(job.atoms.positions / Bohr, POSITIONS)
    assert (job.task, job.task_options, job.notes) == ("run", {}, ())
    assert read_input(read.folder / "a.ion") == read_input(read.folder / "a") == job


@pytest.mark.parametrize(
    ("inpt", "ion"),
    [
        (INPT.replace("\n", "\r\n").encode("utf-16"), ION.replace("\n", "\r\n").encode("utf-8-sig")),
        (INPT.lower().replace(" ", "\t"), ION.replace("ATOM_TYPE: H", "atom_type:h1")),
        (INPT.replace(": ", ":\n\n").replace("12", "1.2D1"), ION.replace("COORD:\n", "COORD: ")),
        (INPT.replace("\n", " # é\n\n"), ION.replace("7.5 8.4\n", "7.5 8.4 first\n# next\n")),
        (INPT.replace("BC: D D D", "BOUNDARY_CONDITION: 1"), ION.replace("TYPE: O", "TYPE: O 6")),
        (INPT.replace("CELL: 10 12 14", "LATVEC_SCALE: 5 4 14\nLATVEC:\n2 0 0\n0 3 0\n0 0 1"), ION),
        (INPT + "LATVEC:\n2 0 0\n0 3 0\n0 0 1", ION.replace("COORD:\n5 6 7", "COORD_FRAC:\n.5 .5 .5")),
        (INPT.replace("FD_GRID: 40 48 56", "MESH_SPACING: 0.251"), ION.replace("s/H", "s\\H")),
        (INPT + "D3_FLAG: 0\nMD_FLAG: 0\nKPOINT_GRID: 1 1 1\nKPOINT_SHIFT: 0 0 0", ION + "RELAX:\n1 1 1\n1 1 1"),
    ],
)
def test_spelling_does_not_change_the_job(sparc, inpt, ion):
    assert sparc(inpt, ion) == sparc()


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("NET_CHARGE: 1", {"charge": 1}),  # SPARC then counts one electron fewer
        ("SPIN_TYP: 1", {"polarized": True, "spin": None}),
        ("EXCHANGE_CORRELATION: LDA_PZ", {"xc": "lda_pz"}),
        ("EXCHANGE_CORRELATION: LDA_PW", {"xc": "lda"}),
        ("EXCHANGE_CORRELATION: GGA_PBEsol\nD3_FLAG: 1", {"xc": "pbesol-d3atm"}),
        ("EXCHANGE_CORRELATION: PBE0\nEXX_FRAC: 0.3\nD3_FLAG: 1", {"xc": "pbe0(beta=0.3)-d3atm"}),
        ("EXCHANGE_CORRELATION: HSE\nEXX_RANGE_FOCK: 0.1", {"xc": "hse-sparc(omega_hf=0.1)"}),
        ("ELEC_TEMP_TYPE: fd", {"smearing_type": "fermi-dirac", "smearing": 0.003675}),
        ("ELEC_TEMP: 315.775", {"smearing": 0.001}),
        ("ELEC_TEMP: 631.55\nSMEARING: 0.002", {"smearing": 0.002}),
        ("BETA: 250", {"smearing": 0.004}),
        ("FD_ORDER: 8\nNSTATES: 9", {"order": 8, "states": 9}),
        ("MAXIT_SCF: 30\nMINIT_SCF: 4", {"max_iterations": 30, "min_iterations": 4}),
        ("TOL_PSEUDOCHARGE: 1e-5\nREFERENCE_CUTOFF: 0.7", {"charge_tolerance": 1e-5, "reference_radius": 0.7}),
        ("REFERENCE_CUTOFF_FAC: 2\nREFERENCE_CUTOFF: 0.7\nFD_GRID: 40 40 56", {"reference_radius": 0.6}),
        ("REFERENCE_CUTOFF_FAC: 0", {"reference_radius": 0.5}),
        ("MD_FLAG: 1\nION_TEMP: 631.55", {"smearing_type": "fermi-dirac", "smearing": 0.002}),
        ("MD_FLAG: 1\nION_TEMP: 631.55\nELEC_TEMP_TYPE: gaussian", {"smearing_type": "gaussian", "smearing": 0.002}),
        ("MD_FLAG: 1\nION_TEMP: 631.55\nSMEARING: 0.01", {"smearing_type": "fermi-dirac", "smearing": 0.01}),
        ("MD_FLAG: 1\nION_TEMP: 631.55\nELEC_TEMP: -1", {"smearing": 0.002}),
        ("MD_FLAG: 1\nION_TEMP: 0\nMD_METHOD: NVE", {"smearing": 1e-6}),
        ("MD_FLAG: 0\nION_TEMP: 631.55", {"smearing_type": "gaussian", "smearing": 0.00735}),
        ("TOL_SCF: 2e-7", {"tolerance": 2e-7}),
        # SPARC prints these tolerances.
        ("SCF_ENERGY_ACC: 1e-7", {"tolerance": 1.01e-5}),
        ("SCF_ENERGY_ACC: 1e-3", {"tolerance": 4.63e-3}),
        ("SCF_FORCE_ACC: 1e-2", {"tolerance": 2.95e-3}),
        ("ACCURACY: extreme", {"tolerance": 3.49e-6}),
    ],
)
def test_keywords_become_settings(sparc, lines, expected):
    settings = Settings.of(**sparc(INPT + lines).settings)
    for name, value in expected.items():
        assert getattr(settings, name) == (pytest.approx(value, rel=5e-3) if isinstance(value, float) else value)


@pytest.mark.parametrize(
    ("lines", "printed"),
    [
        ("CELL: 6 6.1 6.3\nMESH_SPACING: 0.3", (20, 21, 21)),
        ("CELL: 5.4 6.0000001 6.001\nMESH_SPACING: 0.3", (19, 21, 21)),
        ("CELL: 4 4 200\nECUT: 30", (15, 15, 716)),
        ("CELL: 4 4 200\nECUT: 30\nFD_ORDER: 6", (18, 18, 883)),
        ("CELL: 7 7 700\nECUT: 8", (13, 13, 1294)),
        ("CELL: 7 7 700\nECUT: 8\nFD_ORDER: 8", (15, 15, 1447)),
        ("CELL: 7 7 700\nECUT: 8\nFD_ORDER: 4", (19, 19, 1877)),
    ],
)
def test_the_grid_is_the_one_that_sparc_prints(sparc, lines, printed):
    assert sparc(f"BC: D D D\nEXCHANGE_CORRELATION: GGA_PBE\n{lines}").settings["intervals"] == printed


def test_sparcs_own_controls_are_ignored_with_one_note(sparc):
    job = sparc(INPT + "MIXING_PARAMETER: 0.1\nNP_DOMAIN_PARAL: 1 2 2\nPRINT_FORCES: 1\n")
    assert job.settings == sparc().settings
    (note,) = job.notes
    assert "MIXING_PARAMETER, NP_DOMAIN_PARAL, PRINT_FORCES" in note


def test_a_repeated_keyword_takes_its_last_value_with_a_note(sparc):
    job = sparc(INPT + "NSTATES: 8\nNSTATES: 9")
    assert job.settings["states"] == 9
    assert "line 6: NSTATES: 9 replaces NSTATES: 8" in job.notes[0]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("BC: D D P", "periodic"),
        ("BOUNDARY_CONDITION: 2", "periodic"),
        ("BC: D C H", "Cyclix"),
        ("KPOINT_GRID: 2 1 1", "k-points"),
        ("EXX_FRAC: 0.5\nEXCHANGE_CORRELATION: HF", "only a share"),
        ("D3_FLAG: 1\nEXCHANGE_CORRELATION: r2SCAN", "no D3ATM parameters"),
        ("EXCHANGE_CORRELATION: vdWDF1", "van der Waals"),
        ("EXCHANGE_CORRELATION: PBE", "GGA_PBE"),
        ("SPIN_TYP: 2", "non-collinear"),
        ("HUBBARD_FLAG: 1", r"DFT\+U"),
        ("D3_FLAG: 1\nEXCHANGE_CORRELATION: LDA_PZ", "no dispersion parameters"),
        ("MLFF_FLAG: 21", "machine-learned"),
        ("SQ_AMBIENT_FLAG: 1", "spectral quadrature"),
        ("OFDFT_FLAG: 1", "orbital-free"),
        ("RELAX_FLAG: 3", "cell relaxation"),
        ("MD_METHOD: NPT_NH\nMD_FLAG: 1", "constant-pressure"),
        ("ION_TEMP_END: -9\nMD_FLAG: 1\nION_TEMP: 300", "cannot be negative"),
        ("ELEC_TEMP: 0", "above zero"),
        ("MD_FLAG: 1\nRELAX_FLAG: 1", "both set"),
        ("LATVEC:\n1 1 0\n-1 1 0\n0 0 1", "rotated"),
        ("LATVEC:\n1 1 0\n0 1 0\n0 0 1", "non-orthogonal"),
        ("LATVEC:\n1 0 0\n0 0 0\n0 0 1", "no usable volume"),
        ("NET_CHRAGE: 1", "Did you mean NET_CHARGE"),
        ("SPIN: 1", "belongs in the .ion file"),
        ("PRINT_ATOMS: 1 NET_CHARGE: 1", "share a line"),
        ("MESH_SPACING: 0.3", "MESH_SPACING and FD_GRID .line 2. clash"),
        ("ELEC_TEMP: 300\nSMEARING: 0.01", "clash"),
        ("CELL: 10 12 14 Angstrom", "takes 3 values, not 4"),
        ("CELL: 10 -12 14", "above zero"),
        ("FD_ORDER: 7", "multiple of 2"),
        ("NSTATES: 7.5", "whole number"),
        ("SMEARING: 0,01", "decimal point"),
        ("TOL_SCF:", "takes 1 value, not 0"),
    ],
)
def test_lacking_physics_and_mistakes_are_refused_by_name_and_line(sparc, lines, message):
    with pytest.raises(InputError, match=f"a.inpt, line 5: .*{message}"):
        sparc(INPT + lines)


@pytest.mark.parametrize("line", INPT.splitlines())
def test_a_keyword_without_a_usable_default_is_required(sparc, line):
    with pytest.raises(InputError, match=f"has no {line.partition(':')[0]}"):
        sparc(INPT.replace(line, ""))


def test_isolating_a_periodic_input_keeps_its_spacing_and_drops_its_cell(sparc):
    inpt = INPT.replace("D D D", "P P P") + "KPOINT_GRID: 2 2 2\nLATVEC:\n1 0 0\n3 4 0\n0 0 1"
    job = sparc(inpt, ION.replace("COORD:\n5 6 7", "COORD_FRAC:\n0 .5 0"), isolate=True)
    assert job.settings["spacing"] == 0.25
    assert not {"cell", "intervals"} & set(job.settings)
    assert np.allclose(job.atoms.positions[0] / Bohr, [3.6, 4.8, 0])


def test_a_relaxation_gets_its_options_and_fixed_coordinates(sparc):
    assert sparc(INPT + "RELAX_FLAG: 1").task_options == {"optimizer": "lbfgs", "fmax": 5e-4, "steps": 300}
    job = sparc(
        INPT + "RELAX_FLAG: 1\nRELAX_METHOD: NLCG\nTOL_RELAX: 1e-3\nRELAX_NITER: 7", ION + "RELAX:\n0 0 0\n1 0 1"
    )
    assert (job.task, job.task_options) == ("relax", {"optimizer": "cg", "fmax": 1e-3, "steps": 7})
    start = job.atoms.get_positions()
    job.atoms.set_positions(start + 1)
    assert np.allclose(job.atoms.positions - start, [[1, 1, 1], [0, 0, 0], [1, 0, 1]])


def test_dynamics_gets_its_options_and_masses(sparc):
    md = INPT + "MD_FLAG: 1\nION_TEMP: 300\n"
    job = sparc(md + "MD_METHOD: NVE\nMD_NSTEP: 11\nMD_TIMESTEP: 0.5", ION + "ATOMIC_MASS: 2.014")
    assert job.task == "md"
    assert job.task_options == {"thermostat": "none", "timestep": 0.5, "steps": 10, "temperature": 300, "seed": 0}
    assert job.atoms.get_masses() == pytest.approx([15.999, 2.014, 2.014])
    assert sparc(md).task_options["thermostat"] == "nose-hoover"


def test_isokinetic_dynamics_and_ramps_follow_sparc(sparc):
    md = INPT + "MD_FLAG: 1\nION_TEMP: 300\nION_TEMP_END: 800\nMD_NSTEP: 5\n"
    options = DynamicsOptions.of(**sparc(md).task_options)
    assert [options.temperature_at(step) for step in range(options.steps + 1)] == [300, 400, 500, 600, 700]
    job = sparc(md + "MD_METHOD: NVK_G")
    assert job.task_options["thermostat"] == "isokinetic" and "end_temperature" not in job.task_options
    assert "ION_TEMP_END: 800 is ignored" in job.notes[0]


@pytest.mark.parametrize("line", ["ION_ELEC_EQT: 1", "ELEC_TEMP: 0"])
def test_electrons_that_should_follow_the_ions_temperature_get_a_note(sparc, line):
    md = INPT + "MD_FLAG: 1\nION_TEMP: 300\n"
    assert "stays at 300 K" in sparc(md + line).notes[0]
    assert sparc(md + "ION_ELEC_EQT: 0") == sparc(md)


def test_atoms_without_spin_start_from_sparcs_moments(sparc):
    draws = np.array([1804289383, 846930886, 1681692777]) / (2**31 - 1)  # glibc's rand()
    job = sparc(INPT + "SPIN_TYP: 1")
    assert job.atoms.get_initial_magnetic_moments() == pytest.approx([6, 1, 1] * (2 * draws - 1))
    job = sparc(INPT + "SPIN_TYP: 1", ION.replace("5 6 7", "5 6 7\nSPIN: 0"))
    assert job.atoms.get_initial_magnetic_moments() == pytest.approx([0, *(2 * draws[:2] - 1)])


def test_a_restart_file_is_never_passed_over_silently(sparc, read):
    (read.folder / "a.restart").touch()
    with pytest.raises(InputError, match="line 6: .*restart"):
        sparc(INPT + "RELAX_FLAG: 1\nRESTART_FLAG: 1")


def test_moments_count_only_with_spin_switched_on(sparc):
    ion = ION + "SPIN:\n0.5\n0 0 -1\n"
    assert sparc(INPT + "SPIN_TYP: 1", ion).atoms.get_initial_magnetic_moments().tolist()[1:] == [0.5, -1]
    job = sparc(INPT, ion)
    assert not job.atoms.get_initial_magnetic_moments().any()
    assert "SPIN_TYP" in job.notes[0]


def test_two_potentials_for_one_element_are_kept_apart_by_atom(sparc):
    job = sparc(INPT, ION + "ATOM_TYPE: H2\nN_TYPE_ATOM: 1\nPSEUDO_POT: other.psp8\nCOORD:\n1 1 1\n")
    names = {key: Path(path).name for key, path in job.settings["pseudo"].items()}
    assert names == {"O": "O.psp8", "1": "H.psp8", "2": "H.psp8", "3": "other.psp8"}
    assert "line 14: there is no file" in job.notes[0]


@pytest.mark.parametrize(
    ("ion", "message"),
    [
        (ION.replace("ATOM: 2", "ATOM: 3"), "line 9: N_TYPE_ATOM is 3, but COORD has 2 rows"),
        (ION.replace("ATOM: 2", "ATOM: 1"), "line 9: N_TYPE_ATOM is 1, but COORD has 2 rows"),
        (ION.replace("N_TYPE_ATOM: 2", ""), "line 6: .* no N_TYPE_ATOM"),
        (ION.replace("ATOM_TYPE: H", ""), "line 7: PSEUDO_POT is given twice"),
        (ION.replace("ATOM_TYPE: O", ""), "line 2: .* before any ATOM_TYPE"),
        (ION.replace("TYPE: H", "TYPE: Hq"), "line 6: 'Hq' is not an element"),
        (ION[:-5], "line 11: a row of COORD takes 3 numbers"),
        (ION.replace("4.5", "NaN"), "line 11: .* finite"),
        (ION + "COORD_FRAC:\n0 0 0\n1 1 1", "line 6: .* exactly one"),
        (ION + "SPIN:\n1 0 0\n0 0 1", "line 13: .* non-collinear"),
        (ION + "RELAX:\n1 1 1\n1 2 1", "line 14: RELAX takes 1"),
        (ION + "NSTATES: 4", "line 12: .* belongs in the .inpt file"),
    ],
)
def test_a_damaged_ion_file_is_refused_with_its_line(sparc, ion, message):
    with pytest.raises(InputError, match=f"a.ion, {message}"):
        sparc(INPT, ion)


def test_half_an_input_names_the_missing_half(read):
    with pytest.raises(InputError, match="Put b.ion beside it"):
        read(INPT, "b.inpt")


def test_the_manual_names_every_honoured_and_refused_keyword():
    words = set(re.findall(r"\w+", (Path(__file__).parents[2] / "docs/inputs.md").read_text(encoding="utf-8")))
    assert (keywords.HONOURED | keywords.ION | set(keywords.LACKING)) - words == set()
