#!/usr/bin/env bash
# Strong scaling: one problem of SIZE³ on twice as many ranks each time, up to the job's tasks.
#SBATCH --job-name=claire-strong
#SBATCH --ntasks=8
#SBATCH --time=2:00:00
#SBATCH --exclusive

# SLURM runs a copy of this file, which therefore cannot tell where it came from. `submit`
# says so in the first arguments, as the environment may not be passed on.
while [[ ${1:-} == CLAIRE_*=* ]]; do export "${1?}" && shift; done
: "${CLAIRE_JOBSCRIPTS:=$SLURM_SUBMIT_DIR/jobscripts}"
# shellcheck source=jobscripts/common.sh
source "$CLAIRE_JOBSCRIPTS/common.sh" || exit 2

[[ $# -ge 2 && $1 =~ ^[1-9][0-9]*$ && ${3:-1} =~ ^[1-9][0-9]*$ ]] ||
  usage "strong-scaling SIZE DIR [FEWEST RANKS]"
for ranks in $(sweep_ranks "${3:-1}"); do
  measure "$ranks" "$1" "$2/strong-$ranks.json"
done
