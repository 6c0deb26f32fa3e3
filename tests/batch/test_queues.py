"""The PBS, Grid Engine and LSF outputs here imitate those systems' formats; none was recorded from a real one."""

import pytest

from dasksparc.batch import read_config
from dasksparc.batch.queues import open_queue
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
    assert queue.submit(script) == "11"
    assert (tmp_path / "got").read_text() == "the script"
    assert queue.started() == {"11": True, "12": False}
    queue.cancel(["11", "12"])
    assert (tmp_path / "cancelled").read_text() == "11 12\n"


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
