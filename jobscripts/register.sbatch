#!/usr/bin/env bash
# One large registration, which saves and requeues itself five minutes before its time limit.
#SBATCH --job-name=claire
#SBATCH --ntasks=8
#SBATCH --time=4:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# SLURM runs a copy of this file, which therefore cannot tell where it came from. `submit`
# says so in the first arguments, as the environment may not be passed on.
while [[ ${1:-} == CLAIRE_*=* ]]; do export "${1?}" && shift; done
: "${CLAIRE_JOBSCRIPTS:=$SLURM_SUBMIT_DIR/jobscripts}"
# shellcheck source=jobscripts/common.sh
source "$CLAIRE_JOBSCRIPTS/common.sh" || exit 2

(($# >= 3)) || usage "register FIXED MOVING DIR [OPTIONS]"
register_or_requeue "$@"
