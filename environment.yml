# The full stack without root: conda env create -f environment.yml, then pip install . within it.
name: claire
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - pip
  - c-compiler
  - mpich
  - mpi4py
  - petsc4py
  - petsc=*=real*
  - mpi4py-fft
  - h5py=*=mpi_mpich*
