# Everything that depends on your cluster. `submit` and every job read this file.
# shellcheck shell=bash

# The modules that claire_mpi was installed over.
# module load gcc openmpi petsc fftw hdf5 python

# sbatch reads these from the environment.
# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute

# The environment that holds claire_mpi.
: "${CLAIRE_VENV:=$CLAIRE_JOBSCRIPTS/../.venv}"

# srun's --mpi. Left empty, it is pmix for Open MPI and pmi2 for any other.
: "${CLAIRE_SRUN_MPI:=}"

# How often a registration may put itself back in the queue.
: "${CLAIRE_MAX_REQUEUES:=20}"
