"""A store of each version of the format, written once by make_sample.py, which every release must read."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import dasksparc
from dasksparc.api.session import RunOptions, carry_out, running
from dasksparc.checkpoint import read_journal, read_store
from dasksparc.checkpoint.nodes import VERSION
from dasksparc.events import Iteration

FOLDER = Path(__file__).parent
SAMPLES = [FOLDER / f"sample-v{version}.zarr" for version in range(1, VERSION + 1)]
STOPPED = runpy.run_path(str(FOLDER / "make_stopped_samples.py"))
UNBROKEN = {"spin": -1.6176378959118034, "md": -1.1537635012345533}  # Ha, from the release that wrote the samples


def test_the_first_format_still_reads_as_it_was_written():
    stored = read_store(SAMPLES[0])
    result = stored.result()
    assert (stored.status, stored.damage, result.symbols) == ("stopped", [], ("H", "H"))
    assert result.free_energy == -1.1277880451705797
    assert result.forces[0] == pytest.approx([-0.0087360615, 0.0077663940, -0.0181067543], abs=1e-10)
    density = np.einsum("sn,snxyz->xyz", result.occupations, result.orbitals.compute() ** 2)
    assert np.allclose(density, result.density, atol=1e-6) and density.sum() * 0.6**3 == pytest.approx(2)
    assert [event.number for event in read_journal(SAMPLES[0]) if isinstance(event, Iteration)] == [1, 2, 3]


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_sample_resumes_to_the_energy_of_a_fresh_run(sample, client, tmp_path):
    resumed = dasksparc.resume(shutil.copytree(sample, tmp_path / sample.name), client=client)
    with running(read_store(sample).problem, [], RunOptions(client=client), listeners=[]) as solver:
        fresh = carry_out(solver)
    assert resumed.converged and resumed.scf_iterations == len(resumed.scf_history) - 3
    assert resumed.free_energy == pytest.approx(fresh.free_energy, abs=2e-6)


@pytest.mark.parametrize("way", ["resume", "the same call"])
@pytest.mark.parametrize("kind", UNBROKEN)
def test_a_stopped_run_of_the_first_release_goes_on_to_the_unbroken_runs_energy(kind, way, client, tmp_path):
    store = shutil.copytree(FOLDER / f"sample-v1-{kind}.zarr", tmp_path / "run.zarr")
    stored = read_store(store)
    assert (stored.status, stored.damage, stored.stored_orbitals.faults()) == ("stopped", [], [])
    resume = way == "resume"
    resumed = dasksparc.resume(store, client=client) if resume else STOPPED[kind](checkpoint=store, client=client)
    assert resumed.converged and resumed.free_energy == pytest.approx(UNBROKEN[kind], abs=2e-6)
    if kind == "spin":
        assert resumed.magnetic_moment == pytest.approx(1) and resumed.scf_iterations == len(resumed.scf_history) - 3
    else:
        assert [step.number for step in resumed.steps] == list(range(7))
        assert resumed.positions[1] == pytest.approx([0.26982796, 0.55169823, 1.37262754], abs=1e-5)
    if resume:
        unbroken = STOPPED[kind](client=client, discretisation="paper")
        assert resumed.free_energy == pytest.approx(unbroken.free_energy, abs=2e-6)
