import os
import shlex
import subprocess

import dask
import pytest

from dasksparc.cluster.batch import job_script
from dasksparc.errors import InputError

SLURM = {"system": "slurm", "cores": 8, "memory": "16GiB", "walltime": "1-06:00:30"}


@pytest.mark.parametrize(
    ("system", "directives"),
    [
        ("slurm", ["#SBATCH --cpus-per-task=32", "#SBATCH --mem=120G", "#SBATCH -t 04:00:00"]),
        ("pbs", ["#PBS -l select=1:ncpus=32:mem=120GB", "#PBS -l walltime=04:00:00", "#PBS -j oe"]),
        ("sge", ["#$ -pe smp 32", "#$ -l m_mem_free=3840M", "#$ -l h_rt=04:00:00", "#$ -S /bin/bash"]),
        ("lsf", ["#BSUB -n 32", '#BSUB -R "span[hosts=1]"', "#BSUB -M 128850", "#BSUB -W 04:00",
                 '#BSUB -R "rusage[mem=128850]"']),
    ],
)
def test_each_shipped_file_asks_for_one_wide_worker(system, directives, cluster_configs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = job_script(cluster_configs / f"{system}.yaml")
    header = script[: script.index("export")].splitlines()  # directives after the first command are ignored
    assert set(directives) <= set(header)
    assert f"{directives[0].split()[0]} -o {tmp_path}/dasksparc-logs/dasksparc-ID.log" in header
    assert "--nthreads 32 --memory-limit 120.00GiB" in script
    assert "--protocol tls" in script
    assert "--nworkers" not in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    assert not list(tmp_path.iterdir())


def test_the_walltime_is_written_in_each_systems_form():
    assert "#SBATCH -t 30:00:30\n" in job_script(SLURM)
    assert "#BSUB -W 30:01\n" in job_script(SLURM | {"system": "lsf"})


def test_the_users_lines_come_after_ours_and_so_win():
    script = job_script(SLURM | {"job_script_prologue": ["export OMP_NUM_THREADS=2"], "job_directives_skip": ["--mem"]})
    assert script.index("OMP_NUM_THREADS=1") < script.index("OMP_NUM_THREADS=2")
    assert "#SBATCH --mem" not in script


def test_a_path_with_a_space_stays_one_word():
    words = shlex.split(job_script(SLURM | {"log_directory": "/my logs", "local_directory": "/my scratch"}))
    assert {"/my logs/dasksparc-ID.log", "/my scratch"} <= set(words)


@pytest.mark.parametrize("system", ["pbs", "sge", "lsf"])
@pytest.mark.parametrize("name", ["it's", 'a "b" c', "100%J", "no#1", "a:b,`c` $(d)\\"])
def test_a_script_with_odd_folder_names_runs_and_logs_where_it_should(system, name, tmp_path):
    (folder := tmp_path / name).mkdir()
    (python := folder / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$@"')
    python.chmod(0o755)
    places = {"log_directory": folder, "python": python, "local_directory": f"$SCRATCH/{name}"}
    script = job_script(SLURM | {"system": system} | places)
    subprocess.run(["bash"], input=script, text=True, check=True, env=os.environ | {"SCRATCH": "/fast disk"})
    assert f"/fast disk/{name}" in (folder / "dasksparc-ID.log").read_text().splitlines()
    assert not [line for line in script.splitlines() if line.startswith("#") and name in line]


def test_a_reservation_of_the_users_own_replaces_ours():
    script = job_script(SLURM | {"system": "lsf", "job_extra_directives": ['-R "rusage[mem=2000]"']})
    assert script.count("rusage") == 1


def test_what_dask_jobqueue_refuses_is_an_input_error():
    with dask.config.set({"jobqueue.lsf.lsf-units": "bytes"}), pytest.raises(InputError, match="jobqueue.lsf"):
        job_script(SLURM | {"system": "lsf"})
