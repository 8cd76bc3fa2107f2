#!/usr/bin/env bash
# usage: install.sh [tests]   Build .venv/ with Firedrake and this package, and what the tests need.
# PETSc, MPI and HDF5 come from conda-forge if a conda tool is on the PATH, and otherwise from
# Debian and PETSc's source. ROUTE=conda or ROUTE=debian chooses. Running it again resumes it.
set -euo pipefail
cd "$(dirname "$0")/.."

PETSC_VERSION=3.26.0
FIREDRAKE_VERSION=2026.10.0
PYTHON=${PYTHON:-python3}
VENV=$PWD/.venv
CONDA=$(type -P micromamba mamba conda | head -n 1 || true)

source scripts/install/steps.sh
source scripts/install/apt.sh
source scripts/install/system.sh

require_system

# An environment stays on the route that it was begun on.
begun=$(cat "$STEPS/route" 2>/dev/null || true)
[[ -n $begun || ! -f $STEPS/petsc.done ]] || begun=debian
ROUTE=${ROUTE:-${begun:-${CONDA:+conda}}}
ROUTE=${ROUTE:-debian}
[[ $ROUTE == conda || $ROUTE == debian ]] || fail "ROUTE must be conda or debian, not '$ROUTE'."
[[ ${begun:-$ROUTE} == "$ROUTE" ]] || fail ".venv/ was built on the $begun route. Remove it first."
[[ $ROUTE != debian ]] || require_debian
"$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "$PYTHON is older than 3.11. Name another with PYTHON=."

# A route defines prepare_route, link_native_libraries and build_petsc, and sets
# ROUTE_KEY and H5PY_SETTINGS.
source "scripts/install/$ROUTE.sh"

pip() { "$VENV/bin/python" -m pip "$@"; }

create_environment() {
    "$PYTHON" -m venv "$VENV"
    link_native_libraries
    cp scripts/install/quiet_firedrake.pth "$VENV"/lib/python3*/site-packages/
    pip install -U pip setuptools wheel numpy cython pybind11 pkgconfig mpi4py hatchling patchelf \
        petsctools firedrake-rtree rtree scikit-build-core
}

# usage: cached_wheel NAME VERSION_SPECIFIER [VARIABLE=VALUE...]
cached_wheel() {
    local name=$1 requirement=$1$2
    shift 2
    if [[ ! -d $WHEELS/$name ]]; then
        # Built aside and renamed, so that an interrupted build leaves nothing half-written.
        local partial
        partial=$(mktemp -d "$WHEELS/partial.XXXXXX")
        env "$@" pip wheel -v --no-build-isolation --no-deps --no-cache-dir --no-binary "$name" \
            --wheel-dir "$partial" "$requirement"
        mv -T "$partial" "$WHEELS/$name" || [[ -d $WHEELS/$name ]]
    fi
    pip install --force-reinstall --no-deps "$WHEELS/$name"/*.whl
    python scripts/install/relocate.py "$name"
}

# These wrappers do no arithmetic, and optimising them would take minutes.
QUICKLY=(CFLAGS="-O0 -g0" CXXFLAGS="-O0 -g0")

build_firedrake() {
    build_petsc
    step petsc4py "petsc4py" "$KEY" cached_wheel petsc4py "==$PETSC_VERSION" "${QUICKLY[@]}"
    await libsupermesh
    step firedrake "Firedrake" "$KEY" cached_wheel firedrake "==$FIREDRAKE_VERSION" \
        CC=mpicc CXX=mpicxx CFLAGS="-O1 -g0" CXXFLAGS="-O0 -g0"
}

build_the_rest() {
    step libsupermesh "libsupermesh" "$KEY" cached_wheel libsupermesh ""
    step h5py "Parallel h5py" "$KEY" \
        cached_wheel h5py "" CC=mpicc HDF5_MPI=ON "${H5PY_SETTINGS[@]}" "${QUICKLY[@]}"
    step libraries "SciPy, Matplotlib and VTK" "$KEY" pip install scipy sympy matplotlib vtk
}

# A PETSc found through the environment would be mixed with the one used here.
unset PETSC_DIR PETSC_ARCH
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1
mkdir -p "$STEPS"
prepare_route
echo "$ROUTE" >"$STEPS/route"

# Everything that decides whether a cached wheel fits this machine.
abi=$("$PYTHON" -c 'import sysconfig; print(sysconfig.get_config_var("SOABI"))')
wheel_key=$(echo "$PETSC_VERSION $FIREDRAKE_VERSION $abi $ROUTE_KEY" | sha256sum | cut -c1-16)
WHEELS=${XDG_CACHE_HOME:-$HOME/.cache}/firedrake-mhd/wheels/$wheel_key
KEY="$wheel_key $VENV"
mkdir -p "$WHEELS"

step venv "Python environment" "$KEY" create_environment
export PATH=$VENV/bin:$PATH
side_by_side build_firedrake build_the_rest
KEY+=" $(sha256sum setup.cfg)"
step package "firedrake-mhd" "$KEY" pip install --no-build-isolation -e .
step check "Import check" "$KEY" python -c "from firedrake_mhd import MHDSolver"

if [[ ${1:-} == tests ]]; then
    step tools "Test tools, Gmsh and PyOpenCL" "$KEY" pip install --no-build-isolation -e ".[dev]"
    apt_install "OpenCL drivers and Gmsh's libraries" pocl-opencl-icd ocl-icd-opencl-dev oclgrind \
        libglu1-mesa libxcursor1 libxinerama1 libxft2 ||
        echo "Tests that need what is missing will be skipped." >&2
fi
