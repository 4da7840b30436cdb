#!/usr/bin/env bash
# One registration for each row of a list: FIXED, MOVING, DIR. Each row is a task of a job array,
# or with --ranks-each is dealt to a group of the ranks of one job.
# Finished rows are passed over, so submitting the list again completes it.
#SBATCH --job-name=claire-pairs
#SBATCH --ntasks=4
#SBATCH --time=1:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# SLURM runs a copy of this file, which therefore cannot tell where it came from. `submit`
# says so in the first arguments, as the environment may not be passed on.
while [[ ${1:-} == CLAIRE_*=* ]]; do export "${1?}" && shift; done
: "${CLAIRE_JOBSCRIPTS:=$SLURM_SUBMIT_DIR/jobscripts}"
# shellcheck source=jobscripts/common.sh
source "$CLAIRE_JOBSCRIPTS/common.sh" || exit 2

if in_groups "${@:2}"; then
  mapfile -d '' results < <("$python" "$CLAIRE_JOBSCRIPTS/pairs.py" "$1" dirs)
  or_requeue "$python" "$CLAIRE_JOBSCRIPTS/pairs.py" "$@"
  exit
fi

[[ $# -ge 1 && -n ${SLURM_ARRAY_TASK_ID:-} ]] || usage "pairs LIST [OPTIONS]"
mapfile -d '' row < <("$python" "$CLAIRE_JOBSCRIPTS/pairs.py" "$1" "$SLURM_ARRAY_TASK_ID")
((${#row[@]} >= 3)) || exit 2
if [[ -f ${row[2]}/summary.json ]]; then
  echo "${row[2]} is already complete."
else
  # The row's own options come last, and so override those of the whole list.
  register_or_requeue "${row[@]:0:3}" "${@:2}" "${row[@]:3}"
fi
