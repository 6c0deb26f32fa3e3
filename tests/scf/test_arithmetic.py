"""Each shortcut in arithmetic against plain arithmetic, alone and as large runs combine them, on a small system."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ase import Atoms

import dasksparc
from dasksparc.checkpoint import read_store
from dasksparc.cluster.connection import local_client
from dasksparc.graphs import arithmetic, sweep
from dasksparc.graphs.arithmetic import Arithmetic, choose
from dasksparc.physics.model.prepare import prepare
from dasksparc.physics.orbitals.hamiltonian import Hamiltonian

pytestmark = pytest.mark.filterwarnings("ignore::dasksparc.DaskSparcWarning")
SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
SMALL = {"spacing": 0.55, "vacuum": 4.0, "states": 18}  # a rotation in integers needs more than its leading terms
USUAL = {"single_orbitals", "single_filter", "rough_filter"}
INTEGERS = {"integer_residual_product", "integer_overlap", "integer_rotation"}


def silane():
    """Bent out of shape. Its levels are shallow."""
    return Atoms("SiH4", [(0.03, 0.01, 0), (0.9, 0.85, 0.8), (-0.8, -0.9, 0.85), (-0.85, 0.8, -0.9), (0.8, -0.9, -0.8)])


@pytest.fixture(scope="module")
def plain(client):
    return cache(lambda xc: dasksparc.ground_state(silane(), client=client, xc=xc, precision="plain", **SMALL))


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr("dasksparc.graphs.layout.LARGE", 0)
    monkeypatch.setattr("dasksparc.physics.orbitals.dense.LARGE", 8)
    monkeypatch.setattr(arithmetic, "FEWEST_FOR_INTEGERS", 0)
    monkeypatch.setattr(arithmetic, "FEWEST_TO_LOCALISE", 0)
    monkeypatch.setattr(sweep, "has_integers", lambda: True)


def taken(result):
    return set().union(*result.arithmetic)


def assert_same(result, expected):
    assert result.converged and expected.converged and not taken(expected)
    assert result.free_energy == pytest.approx(expected.free_energy, abs=3e-6)
    np.testing.assert_allclose(result.forces, expected.forces, rtol=0, atol=1e-5)
    assert result.scf_iterations <= expected.scf_iterations + 2


@pytest.mark.parametrize(("fields", "names"), [
    ([], {"single_orbitals"}),
    (["single_filter"], {"single_filter"}),
    (["rough_filter"], {"rough_filter"}),
    (["residual_bits"], {"single_orbitals", "residuals_in_8_bits"}),
    (["integer_residual_product"], {"single_orbitals", "integer_residual_product"}),
    (["overlap_error"], {"single_orbitals", "integer_overlap"}),
    (["rotation_error"], {"single_orbitals", "integer_rotation"}),
], ids=lambda values: "+".join(sorted(values)) or "none")
def test_a_shortcut_alone_gives_the_plain_answer(fields, names, plain, as_if_large, client, monkeypatch):
    """Rounded residuals and integers are made for orbitals in single precision, and so come with those."""
    expected, dtype = plain("pbe"), SINGLE if "single_orbitals" in names else DOUBLE
    monkeypatch.setattr("dasksparc.scf.eigensolver.choose", lambda *arguments: Arithmetic(
        dtype, **{field: getattr(choose(*arguments), field) for field in fields}))
    result = dasksparc.ground_state(silane(), client=client, **SMALL)
    assert taken(result) == names
    assert_same(result, expected)


@pytest.mark.parametrize(("xc", "names"), [
    ("pbe", {"residuals_in_8_bits", *INTEGERS}),
    pytest.param("r2scan", {"residuals_in_8_bits", *INTEGERS}, marks=pytest.mark.slow),
    pytest.param("pbe0", {"residuals_in_16_bits", "integer_rotation", "localised_pairs"}, marks=pytest.mark.slow),
])
def test_all_that_a_large_run_takes_gives_the_plain_answer(xc, names, plain, as_if_large, client, monkeypatch):
    expected, split, rotate = plain(xc), [], sweep.rotate
    monkeypatch.setattr(sweep, "rotate", lambda *arguments: split.append(arguments[1].split) or rotate(*arguments))
    result = dasksparc.ground_state(silane(), client=client, xc=xc, **SMALL)
    assert taken(result) == USUAL | names and any(split)
    assert_same(result, expected)


@pytest.mark.slow
def test_so_do_integers_on_several_workers(plain, as_if_large):
    with local_client(workers=2, threads=1) as cluster:
        result = dasksparc.ground_state(silane(), client=cluster, **SMALL)
    assert taken(result) == USUAL | INTEGERS | {"residuals_in_8_bits"}
    assert_same(result, plain("pbe"))


def test_plain_arithmetic_filters_in_double_precision_however_large_the_system(as_if_large, client, monkeypatch):
    filters, recur = set(), Hamiltonian.recur

    def watched(hamiltonian, x, y, steps, *more, **level):
        filters.update([hamiltonian.dtype] * (len(steps) > 1))
        return recur(hamiltonian, x, y, steps, *more, **level)

    monkeypatch.setattr(Hamiltonian, "recur", watched)
    result = dasksparc.ground_state(silane(), client=client, xc="pbe0", precision="plain", max_iterations=2,
                                    **SMALL | {"states": 6})
    assert result.arithmetic == [[], []] and filters == {DOUBLE} and result.orbitals.dtype == DOUBLE


def test_deep_levels_double_orbitals_and_careful_passes_each_rule_some_shortcuts_out():
    shallow, deep = (prepare(Atoms(symbol), {})[0] for symbol in ("Si", "Au"))
    usual = choose(shallow, 700, 2**20, SINGLE, 1e-2)
    assert set(usual.shortcuts) == USUAL | INTEGERS | {"residuals_in_8_bits", "perturbative_eigenproblem"}
    assert choose(shallow, 700, 2**20, SINGLE, 1e-6).overlap_error == 0
    assert choose(shallow, 700, 2**20, SINGLE, 1e-2, careful=True) == replace(
        usual, rough_filter=False, overlap_error=0, rotation_error=0, eigenproblem_error=0)
    assert set(choose(deep, 400, 2**20, SINGLE, 1e-2).shortcuts) == USUAL | {"residuals_in_16_bits", "integer_rotation"}
    assert choose(shallow, 700, 2**20, DOUBLE, 1e-2).shortcuts == ("single_filter", "rough_filter")
    assert set(choose(shallow, 10, 2**20, SINGLE, 1e-2).shortcuts) == USUAL


def test_the_json_and_the_store_show_the_change_to_double_precision(client, tmp_path):
    result = dasksparc.ground_state(silane(), client=client, tolerance=1e-8, checkpoint=tmp_path / "run.zarr", **SMALL)
    written = json.loads(json.dumps(result.to_dict()))["arithmetic"]
    assert len(written) == result.scf_iterations and written == read_store(tmp_path / "run.zarr").result().arithmetic
    assert set(written[0]) == USUAL and written[-1] == ["single_filter", "rough_filter"]
