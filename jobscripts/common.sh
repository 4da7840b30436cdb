# What the jobs share. Nothing here should need changing: see site.sh.
# shellcheck shell=bash

# shellcheck source=jobscripts/site.sh
source "$CLAIRE_JOBSCRIPTS/site.sh"
set -euo pipefail
python=$CLAIRE_VENV/bin/python

usage() {
  echo "usage: jobscripts/submit [SBATCH OPTIONS] $*" >&2
  exit 2
}

# srun, told how to talk to our MPI.
launch() {
  if [[ -z $CLAIRE_SRUN_MPI ]]; then
    CLAIRE_SRUN_MPI=$("$python" -c 'import mpi4py; mpi4py.rc.initialize = False
from mpi4py import MPI; print("pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2")')
  fi
  srun --mpi="$CLAIRE_SRUN_MPI" --kill-on-bad-exit "$@"
}

# register_or_requeue FIXED MOVING DIR [OPTIONS]
# SLURM sends the ranks SIGUSR1 before the time limit; they save and exit 75; the job goes back in
# the queue, and its next run takes up the checkpoint.
register_or_requeue() {
  local status=0
  launch "$python" -P -m claire_mpi register --output="$3" --resume "${@:4}" -- "$1" "$2" ||
    status=$?
  if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < CLAIRE_MAX_REQUEUES)); then
    echo "Checkpoint saved: requeueing job $SLURM_JOB_ID."
    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
  fi
  return "$status"
}

# The rank counts of a sweep: from FIRST, doubling, to all the tasks of the job.
sweep_ranks() {
  local ranks
  for ((ranks = ${1}; ranks < SLURM_NTASKS; ranks *= 2)); do echo "$ranks"; done
  echo "$SLURM_NTASKS"
}

# measure RANKS SIZE FILE.json: one run of the scaling benchmark, on as few nodes as hold it.
measure() {
  local per_node=$(((SLURM_NTASKS + SLURM_JOB_NUM_NODES - 1) / SLURM_JOB_NUM_NODES))
  mkdir -p -- "$(dirname -- "$3")"
  launch --ntasks="$1" --nodes=$((($1 + per_node - 1) / per_node)) --chdir="$CLAIRE_JOBSCRIPTS/.." \
    "$python" -m benchmarks.scaling run --size "$2" --output "$(realpath -- "$3")"
}
