#!/usr/bin/env bash
# Weak scaling: about SIZE³ voxels for each rank, on twice as many ranks each time.
#SBATCH --job-name=claire-weak
#SBATCH --ntasks=8
#SBATCH --time=2:00:00
#SBATCH --exclusive

# SLURM runs a copy of this file, which therefore cannot tell where it came from. `submit`
# says so in the first arguments, as the environment may not be passed on.
while [[ ${1:-} == CLAIRE_*=* ]]; do export "${1?}" && shift; done
: "${CLAIRE_JOBSCRIPTS:=$SLURM_SUBMIT_DIR/jobscripts}"
# shellcheck source=jobscripts/common.sh
source "$CLAIRE_JOBSCRIPTS/common.sh" || exit 2

[[ $# -eq 2 && $1 =~ ^[1-9][0-9]*$ ]] || usage "weak-scaling SIZE DIR"
for ranks in $(sweep_ranks 1); do
  # 1, 1.25 and 1.5 times a power of two stand for the cube roots of 1, 2 and 4, and keep FFTs fast.
  size=$("$python" -c "
eights, doublings = divmod(($ranks).bit_length() - 1, 3)
print(round($1 * 2**eights * (1 + doublings / 4)))")
  measure "$ranks" "$size" "$2/weak-$ranks.json"
done
