import json
import re
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from ase.units import Bohr
from distributed import Scheduler, SpecCluster, Worker

import dasksparc
from dasksparc.cli.options import Output, Physics, Reading, Where
from dasksparc.cli.terminal import Terminal
from dasksparc.pseudo.library import find_potentials
from dasksparc.settings import Settings

ROOT = Path(__file__).parents[2]
RUN = "run water.xyz --spacing 0.5 --vacuum 4"


def read(name="out.json"):
    return json.loads(Path(name).read_text(), parse_constant=pytest.fail)  # NaN is not JSON


@contextmanager
def own_scheduler(workers):
    private = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    specs = dict.fromkeys(range(workers), {"cls": Worker, "options": private | {"nthreads": 1, "memory_limit": "3GiB"}})
    with SpecCluster(specs, {"cls": Scheduler, "options": private | {"port": 0}}, silence_logs=50) as cluster:
        yield cluster


def test_a_converged_run_exits_with_0_and_writes_what_it_prints(command, water):
    water[[1, 0, 2]].write("water.xyz")
    done = command(f"{RUN} --json out.json")
    result = read()
    assert done.code == 0 and result["converged"] is True
    assert f"Converged in {result['scf_iterations']} iterations" in done.out
    assert f"{result['free_energy_ha']:.8f} Ha" in done.out

    assert result["symbols"] == ["H", "O", "H"]
    np.testing.assert_allclose(result["positions_bohr"], water.positions[[1, 0, 2]] / Bohr, atol=1e-7)
    assert np.shape(result["forces_ha_bohr"]) == (3, 3) and np.shape(result["dipole_e_bohr"]) == (3,)
    assert sum(result["energy_terms_ha"].values()) == pytest.approx(result["free_energy_ha"], abs=1e-10)
    levels, occupations = np.array(result["eigenvalues_ha"]), np.array(result["occupations"])
    assert occupations.sum() == pytest.approx(8) and (levels < result["fermi_level_ha"]).sum() == 4
    assert result["magnetic_moment_bohr_magneton"] == 0 and result["version"] == dasksparc.__version__
    assert [re.sub("_(bohr|ha|ha_e_bohr)$", "", name) for name in result["settings"]] == list(Settings.model_fields)
    assert result["settings"]["spacing_bohr"] == 0.5 and result["settings"]["states"] == levels.shape[1]
    assert [(p["name"], p["sha256"]) for p in result["potentials"]] == [
        (potential.name, potential.checksum) for potential in find_potentials(["H", "O"], "paw", "pbe")
    ]
    assert {"filter", "potential", "forces"} <= result["seconds"].keys()

    page = (ROOT / "docs" / "settings.md").read_text()
    assert [key for key in result if f"`{key}`" not in page] == []


def test_an_unconverged_run_exits_with_3_and_its_results_are_written_and_marked(command):
    done = command(f"{RUN} --max-iterations 2 --json out.json --quiet")
    result = read()
    assert (done.code, done.out) == (3, "")
    assert re.search("NOT CONVERGED after 2 iterations.*Raise --max-iterations", done.err)
    assert result["converged"] is False and result["scf_iterations"] == 2 and result["scf_residual"] > 1e-6
    assert np.isfinite(result["forces_ha_bohr"]).all()


def test_the_program_itself_exits_with_2_and_no_traceback():
    done = subprocess.run([sys.executable, "-m", "dasksparc", "run", "absent.xyz"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("Error: ") and "absent.xyz" in done.stderr and done.stderr.count("\n") == 1


def test_a_dry_run_prints_the_plan_and_writes_nothing(command, no_work, folder):
    done = command(f"{RUN} --dry-run --workers 2 --threads 3 --states 9 --json out.json --checkpoint run.zarr")
    assert done.code == 0 and [path.name for path in folder.iterdir()] == ["water.xyz"]
    for row in ("Grid +19 x 23 x 20 nodes, 0.5 Bohr", "States +9", "Workers +2 with 3 thread",
                "Chunks +2 slabs of the grid, 6 blocks", r"Memory +about [\d.]+ MiB for each worker"):
        assert re.search(row, done.out), row


@pytest.mark.parametrize(("flags", "rows"), [
    ("", "single_orbitals, single_filter, rough_filter"),
    ("--tolerance 1e-8", "single_orbitals, single_filter, rough_filter\n  at last   single_filter, rough_filter"),
    ("--precision plain", "plain"),
])
def test_a_dry_run_names_the_shortcuts_in_arithmetic(command, no_work, flags, rows):
    assert f"\nArithmetic  {rows}\nWorkers" in command(f"{RUN} --dry-run {flags}").out


def test_a_dry_run_for_a_cluster_prints_the_job_script_too(command, no_work, folder):
    Path("slurm.yaml").write_text("system: slurm\ncores: 8\nmemory: 16 GiB\nwalltime: 2h\njobs: 3\nhost: 127.0.0.1\n")
    done = command(f"{RUN} --dry-run --cluster slurm.yaml")
    assert done.code == 0 and len(list(folder.iterdir())) == 2
    assert "3 with 8 thread(s) and 16.00 GiB" in done.out
    assert "#SBATCH -t 02:00:00" in done.out and "tls://SCHEDULER:PORT" in done.out


def test_a_dry_run_of_what_cannot_fit_prints_the_plan_and_exits_with_2(command, no_work):
    Path("small.yaml").write_text("system: local\ncores: 1\nmemory: 1 GiB\n")
    done = command("run water.xyz --vacuum 60 --dry-run --cluster small.yaml")
    assert done.code == 2 and "Memory" in done.out and "which have 1.00 GiB. Use more workers" in done.err


def test_a_run_on_the_users_scheduler_agrees_and_leaves_it_running_and_empty(command):
    flags = f"{RUN} --max-iterations 3 --json out.json"
    command(flags)
    local = read()
    with own_scheduler(2) as cluster:
        plan = command(f"{flags} --scheduler {cluster.scheduler_address} --dry-run")
        assert plan.code == 0 and "2 with 1 thread(s) and 3.00 GiB" in plan.out
        assert command(f"{flags} --scheduler {cluster.scheduler_address}").code == 3
        assert all(worker.state.executed_count for worker in cluster.workers.values())
        assert len(cluster.scheduler.workers) == 2 and not cluster.scheduler.tasks
    assert read()["free_energy_ha"] == pytest.approx(local["free_energy_ha"], abs=3e-6)


def test_a_scheduler_with_no_workers_exits_with_4_and_the_way_to_resume(command):
    with own_scheduler(0) as cluster:
        flags = f"{RUN} --scheduler {cluster.scheduler_address}"
        plan, done = command(f"{flags} --dry-run"), command(f"{flags} --worker-timeout 0.1 --checkpoint run.zarr")
    assert plan.code == 2 and "no workers to plan for. Start some" in plan.err
    assert done.code == 4
    assert re.search("no workers yet. Waiting.*dasksparc resume run.zarr.*None came within 0.1 s", done.err, re.DOTALL)


def test_a_scheduler_that_does_not_answer_exits_with_4(command, monkeypatch):
    monkeypatch.setattr("dasksparc.cluster.connection.CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        done = command(f"{RUN} --scheduler tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert done.code == 4 and re.search("No scheduler answers at .* Check the address", done.err)


@pytest.mark.slow
def test_a_scheduler_that_goes_in_mid_run_exits_with_4_and_the_run_resumes(command, monkeypatch):
    monkeypatch.setattr("dasksparc.cluster.connection.CONNECT_SECONDS", 3)
    with own_scheduler(1) as cluster, monkeypatch.context() as patch:
        patch.setattr(Terminal, "_iteration", lambda self, event: event.number == 2 and cluster.close())
        done = command(f"{RUN} --scheduler {cluster.scheduler_address} --checkpoint run.zarr")
    assert done.code == 4 and "The scheduler no longer answers" in done.err and "resume run.zarr" in done.err
    resumed = command("resume run.zarr")
    assert resumed.code == 0 and "resumes after 2 iteration" in resumed.out


def test_the_manual_lists_every_setting_and_flag():
    page = (ROOT / "docs" / "settings.md").read_text()
    groups = Reading, Physics, Where, Output
    flags = [f"--{field.name.replace('_', '-')}" for group in groups for field in fields(group)]
    assert [name for name in [*Settings.model_fields, *flags] if not re.search(f"`{name}[` ]", page)] == []
