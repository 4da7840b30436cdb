# What the jobs share. Nothing here should need changing: see site.sh.
# shellcheck shell=bash

# shellcheck source=jobscripts/site.sh
source "$CLAIRE_JOBSCRIPTS/site.sh"
set -euo pipefail
python=$CLAIRE_VENV/bin/python
# A job that is submitted from the shell of `srun --pty` is no part of that shell's step.
unset "${!SLURM_PTY_@}" "${!SLURM_STEP_@}" SLURM_STEPID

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
  # A job that was given no environment would also keep the modules of site.sh from its tasks.
  srun --mpi="$CLAIRE_SRUN_MPI" --export=ALL --kill-on-bad-exit "$@"
}

# progress DIR...: where resumed runs would begin, or nothing if there is no checkpoint to read.
progress() {
  "$python" -P -c 'import json, os, sys
found = []
for path in filter(os.path.isfile, (f"{folder}/checkpoint.h5" for folder in sys.argv[1:])):
    import h5py
    with h5py.File(path, "r", locking=False) as file:
        record = json.loads(file.attrs["record"])
    found.append("stage %d iteration %d" % (len(record["verdicts"]) + 1, record["iteration"]))
done = sum(os.path.isfile(f"{folder}/summary.json") for folder in sys.argv[1:])
print(*found, *[f"{done} finished"] * bool(found and done), sep=", ")' "$@" 2>/dev/null || true
}

# or_requeue COMMAND...: launch a command that writes to the folders of the array `results`.
# SLURM sends the ranks SIGUSR1 before the time limit; they save and exit 75; the job goes back in
# the queue, and its next run takes up the checkpoints. A run that got no further is the last.
or_requeue() {
  local status=0 before
  before=$(progress "${results[@]}")
  launch "$@" || status=$?
  if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < CLAIRE_MAX_REQUEUES)); then
    if [[ -n $before && $(progress "${results[@]}") == "$before" ]]; then
      echo "The checkpoint has not advanced ($before), so this job is not requeued." \
        "Submit it again with a longer --time, or on more tasks." >&2
      return "$status"
    fi
    echo "Checkpoint saved: requeueing job $SLURM_JOB_ID."
    scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
  fi
  return "$status"
}

# register_or_requeue FIXED MOVING DIR [OPTIONS]
register_or_requeue() {
  local results=("$3")
  or_requeue "$python" -P -m claire_mpi register --output="$3" --resume "${@:4}" -- "$1" "$2"
}

# in_groups OPTIONS...: whether they ask for one job whose ranks deal the rows among themselves.
in_groups() {
  local word
  for word; do [[ ${word%%=*} != --ranks-each ]] || return 0; done
  return 1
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
