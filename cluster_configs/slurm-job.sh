#!/bin/bash
# The whole run in one Slurm job, with nothing on the login node. It saves before the wall time, requeues and resumes.
#
#   sbatch slurm-job.sh dasksparc relax big.xyz --allocation --checkpoint big.zarr --json big.json
#   sbatch slurm-job.sh python my_script.py      # which calls dasksparc.start_allocation(), and gives checkpoint=
#
# Each task is a worker. A whole node, or one socket of it, as a single wide worker moves the least data.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --mem=120G
#SBATCH --time=04:00:00
##SBATCH --partition=compute
##SBATCH --account=my-allocation
#SBATCH --job-name=dasksparc
#SBATCH --output=dasksparc-%j.log
#
# Seconds of warning before the wall time. Allow for one iteration and one save, and four minutes more.
#SBATCH --signal=B:USR1@600
# Go on in the same log after a requeue, and on the other nodes if one fails.
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --no-kill

# module load python
# source ~/venv/bin/activate

most_requeues=50
unfinished=75 # dasksparc's exit code when it has saved new work and has more to do

if [[ -z ${SLURM_JOB_ID:-} || $# == 0 ]]; then
    echo "Usage: sbatch slurm-job.sh dasksparc run INPUT --allocation --checkpoint STORE" >&2
    exit 2
fi
requeues=${SLURM_RESTART_COUNT:-0}

# The run ignores the warning except while it holds a store, so the warning is repeated until the run has ended.
trap '' USR1
"$@" &
run=$!
warned='' cancelled=''
trap 'warned=yes' USR1
trap 'cancelled=yes' TERM # Slurm sends this to the run too, which needs a moment to save
echo "Job $SLURM_JOB_ID, part $((requeues + 1)), has its scheduler on $(hostname). $(date)"
while kill -0 $run 2>/dev/null; do
    [[ $warned ]] && kill -USR1 $run 2>/dev/null
    sleep 1
done
wait $run
code=$?

if ((code == unfinished)) && [[ ! $cancelled ]]; then
    if ((requeues >= most_requeues)); then
        echo "The run is saved, but this job has been requeued $requeues times. Submit it again to go on." >&2
    else
        echo "The run is saved and unfinished. Requeueing."
        scontrol requeue "$SLURM_JOB_ID" || echo "Slurm refuses to requeue. Submit the job again to go on." >&2
    fi
fi
exit $code
