"""The PBS, Grid Engine and LSF outputs here imitate those systems' formats; none was recorded from a real one."""

import os

import psutil
import pytest

from dasksparc.cluster.batch import read_config
from dasksparc.cluster.batch.queues import open_queue
from dasksparc.errors import ClusterError, InputError

PBS = """
head:
                                                            Req'd  Req'd   Elap
Job ID          Username Queue    Jobname    SessID NDS TSK Memory Time  S Time
--------------- -------- -------- ---------- ------ --- --- ------ ----- - -----
11.head.cluste* ada      workq    dasksparc    4021   1  32  120gb 04:00 R 00:10
12.head.cluste* ada      workq    dasksparc     --    1  32  120gb 04:00 Q   --
13.head.cluste* ada      workq    dasksparc    4007   1  32  120gb 04:00 E 00:01"""
SGE = """job-ID prior   name      user state submit/start at     queue       slots
--------------------------------------------------------------------------------
    11 0.55500 dasksparc ada  r     03/01/2026 10:00:00 all.q@node1    32
    12 0.00000 dasksparc ada  qw    03/01/2026 10:00:00                32
    13 0.00000 dasksparc ada  Eqw   03/01/2026 10:00:00                32"""
LSF = """JOBID USER STAT  QUEUE  FROM_HOST EXEC_HOST JOB_NAME  SUBMIT_TIME
11    ada  RUN   normal head      32*node1  dasksparc Mar  1 10:00
12    ada  PEND  normal head      -         dasksparc Mar  1 10:00
13    ada  EXIT  normal head      32*node2  dasksparc Mar  1 10:00"""


def queue_of(system):
    return open_queue(read_config({"system": system, "cores": 1, "memory": "1GB", "walltime": "1h"}))


def prints(text):
    return f"cat <<'END'\n{text}\nEND"


@pytest.mark.parametrize(
    ("system", "names", "receipt", "listing"),
    [
        ("slurm", "sbatch squeue scancel", "90% of quota used\nSubmitted batch job 11", "11,R\n12,PD\n13,CG"),
        ("pbs", "qsub qstat qdel", "11.head.cluster.example", PBS),
        ("sge", "qsub qstat qdel", 'Your job 11 ("dasksparc") has been submitted', SGE),
        ("lsf", "bsub bjobs bkill", "Job <11> is submitted to default queue <normal>.", LSF),
    ],
    ids=["slurm", "pbs", "sge", "lsf"],
)
def test_jobs_are_submitted_listed_and_cancelled(system, names, receipt, listing, commands, tmp_path):
    submit, status, cancel = names.split()
    commands(**{submit: f'cat "$@" > {tmp_path}/got\n{prints(receipt)}', status: prints(listing)})
    commands(**{cancel: f'echo "$@" > {tmp_path}/cancelled'})
    script = tmp_path / "a job.sh"
    script.write_text("the script")
    queue = queue_of(system)
    ids = [f"{number}.head.cluster.example" if system == "pbs" else number for number in ("11", "12", "13")]
    assert queue.submit(script) == ids[0]
    assert (tmp_path / "got").read_text() == "the script"
    for number in "12", "13":
        commands(**{submit: prints(receipt.replace("11", number))})
        queue.submit(script)
    assert queue.started() == {ids[0]: True, ids[1]: False}
    queue.cancel(ids[:2])
    assert (tmp_path / "cancelled").read_text().split() == ids[:2]


@pytest.mark.parametrize("receipt", ["Submitted batch job 11 on cluster {}", "11;{}"])
def test_jobs_on_other_slurm_clusters_are_listed_and_cancelled_there(receipt, commands, tmp_path):
    """Each cluster has a job 11, and the local one is not ours."""
    listing = """case "$*" in *"-M east"*) printf 'CLUSTER: east\\n11,PD\\n';; *"-M west"*) ;; *) echo 11,R;; esac"""
    commands(sbatch="", squeue=listing, scancel=f'echo "$@" >> {tmp_path}/cancelled; [ "$2" = west ]')
    queue, ids = queue_of("slurm"), []
    for cluster in "east", "west":
        commands(sbatch=prints(receipt.format(cluster)))
        ids.append(queue.submit(tmp_path / "job.sh"))
    assert queue.started() == {ids[0]: False}
    with pytest.raises(ClusterError, match="scancel failed"):
        queue.cancel(ids)
    assert (tmp_path / "cancelled").read_text() == "-M east 11\n-M west 11\n"


def test_a_job_on_another_pbs_server_is_listed_and_cancelled_there(commands, tmp_path):
    """The default server has a job 11 too, which runs and is not ours."""
    other = PBS.replace("11.head.cluste*", "11.head2       ").replace(" R ", " Q ")
    commands(qsub="echo 11.head2.example", qdel=f'echo "$@" > {tmp_path}/cancelled',
             qstat=f'case "$*" in *@head2.example) {prints(other)}\n;; *) {prints(PBS)}\n;; esac')
    queue = queue_of("pbs")
    job = queue.submit(tmp_path / "job.sh")
    assert queue.started() == {job: False}
    queue.cancel([job])
    assert (tmp_path / "cancelled").read_text() == "11.head2.example\n"


def test_a_users_defaults_for_the_commands_neither_hide_nor_spare_our_jobs(commands, tmp_path, monkeypatch):
    for name in "SQUEUE_STATES", "SQUEUE_PARTITION", "SCANCEL_NAME", "SBATCH_OUTPUT", "SBATCH_WAIT", "SBATCH_ACCOUNT":
        monkeypatch.setenv(name, "mine")
    note = f"env | grep =mine >> {tmp_path}/seen"
    commands(sbatch=f"{note}; echo 11", squeue=note, scancel=note)
    queue = queue_of("slurm")
    queue.cancel([queue.submit(tmp_path / "job.sh"), *queue.started()])
    assert (tmp_path / "seen").read_text().split() == ["SBATCH_ACCOUNT=mine"] * 3


def test_as_on_windows_a_local_job_ends_without_process_groups(tmp_path, monkeypatch, until):
    (script := tmp_path / "job.sh").write_text("sleep 60 & wait")
    queue = queue_of("local")
    shell = psutil.Process(int(job := queue.submit(script)))
    [child] = until(shell.children)
    monkeypatch.delattr(os, "killpg")
    queue.cancel([job])
    assert until(lambda: not child.is_running() or child.status() == "zombie", 10) and not queue.started()


def test_an_empty_queue_is_told_from_a_silent_controller(commands):
    commands(bsub="", bkill="", bjobs="echo No unfinished job found >&2; exit 255")
    assert queue_of("lsf").started() == {}
    commands(bjobs="echo LSF is down >&2; exit 255")
    with pytest.raises(ClusterError, match="LSF is down"):
        queue_of("lsf").started()


def test_a_missing_command_is_an_input_error(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="sbatch is not on the PATH.*login node"):
        queue_of("slurm")
