# The libraries that Firedrake is built on. docs/installation.md has the commands that follow.
name: firedrake-mhd
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.13
  - petsc=3.26.0=real*
  - petsc4py=3.26.0
  - openmpi
  - mpi4py
  - compilers
  - cmake
  - ninja
  - cython
  - hatchling
  - matplotlib-base
  - numpy
  - pip
  - pkgconfig
  - pybind11
  - rtree
  - scikit-build-core
  - scipy
  - setuptools
variables:
  # PyOP2 knows a compiler by the first word of its version, which must not be a target's name.
  OMPI_CC: gcc
  OMPI_CXX: g++
  OMP_NUM_THREADS: "1"
