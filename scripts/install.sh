#!/usr/bin/env bash
# Build .venv/ with Firedrake, PETSc, MPI and this package, from apt and PyPI alone.
# Finished steps are remembered, so running it again resumes where it stopped.
set -euo pipefail
cd "$(dirname "$0")/.."

PETSC_VERSION=3.26.0
FIREDRAKE_VERSION=2026.10.0
SYSTEM_PACKAGES=(
    build-essential gfortran ninja-build bison flex patchelf pkg-config python3-dev python3-venv
    libopenmpi-dev openmpi-bin libhdf5-openmpi-dev libopenblas-dev libptscotch-dev zlib1g-dev
    pocl-opencl-icd ocl-icd-opencl-dev oclgrind libglu1-mesa libxcursor1 libxinerama1 libxft2
)
PYTHON=${PYTHON:-python3}
VENV=$PWD/.venv
STEPS=$VENV/install
STEP_COUNT=8
step_number=0

# usage: step NAME DESCRIPTION KEY COMMAND...   The step runs again when its KEY changes.
step() {
    local name=$1 description=$2 key=$3 start=$SECONDS
    local log=$STEPS/$name.log stamp=$STEPS/$name.done
    shift 3
    step_number=$((step_number + 1))
    [[ -f $stamp && $(<"$stamp") == "$key" ]] && return
    printf '[%d/%d] %s ' "$step_number" "$STEP_COUNT" "$description"
    (while sleep 15; do printf .; done) 2>/dev/null &
    local ticker=$!
    trap 'kill $ticker 2>/dev/null' EXIT
    # Bash ignores `set -e` inside a command whose status is tested, so take the status afterwards.
    set +e
    (set -e; "$@") >"$log" 2>&1
    local status=$?
    set -e
    kill $ticker
    trap - EXIT
    if ((status)); then
        printf 'failed\n\n%s\n\n' "$(tail -n 15 "$log")"
        echo "Step '$name' failed. Its log is $log. Run the same command again to resume." >&2
        exit 1
    fi
    echo "$key" >"$stamp"
    echo "done in $((SECONDS - start)) s"
}

missing_system_packages() {
    local package
    for package in "${SYSTEM_PACKAGES[@]}"; do
        [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            printf '%s ' "$package"
    done
}

install_system_packages() {
    [[ -n $missing ]] || return 0
    $sudo apt-get update
    # shellcheck disable=SC2086
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $missing
}

create_environment() {
    "$PYTHON" -m venv "$VENV"
    pip install -U pip setuptools wheel numpy cython pybind11 pkgconfig mpi4py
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
}

# A cached wheel has the paths of the environment that built it, which may be gone by now.
relocate_wheels() {
    local site library
    site=$(python -c 'import sysconfig; print(sysconfig.get_path("platlib"))')
    sed -i "s|^PETSC_DIR.*|PETSC_DIR  = $site/petsc|" "$site/petsc4py/lib/petsc.cfg"
    find "$site"/{firedrake,pyop2,tinyasm} -name '*.so' | while read -r library; do
        patchelf --set-rpath \
            "$(patchelf --print-rpath "$library" | sed "s|/[^:]*/site-packages|$site|g")" "$library"
    done
}

install_firedrake() {
    pip install petsctools firedrake-rtree libsupermesh rtree
    cached_wheel firedrake "==$FIREDRAKE_VERSION" CC=mpicc CXX=mpicxx
    pip install "firedrake==$FIREDRAKE_VERSION"
    relocate_wheels
}

if ! command -v dpkg-query >/dev/null; then
    echo "This installer needs Debian or Ubuntu. Elsewhere, install Firedrake, then run: pip install ." >&2
    exit 1
fi
missing=$(missing_system_packages)
sudo=
if [[ -n $missing && $EUID -ne 0 ]]; then
    if command -v sudo >/dev/null && { sudo -n true 2>/dev/null || { [[ -t 0 ]] && sudo -v; }; }; then
        sudo=sudo
    else
        echo "System packages are missing. Run this as root, then try again:" >&2
        echo "  apt-get update && apt-get install -y $missing" >&2
        exit 1
    fi
fi

mkdir -p "$STEPS"
[[ -z $missing ]] || rm -f "$STEPS/system.done"
step system "System packages" "${SYSTEM_PACKAGES[*]}" install_system_packages

hdf5=/usr/lib/$(gcc -dumpmachine)/hdf5/openmpi
scotch=libptesmumps.so,libptscotch.so,libptscotcherr.so,libesmumps.so,libscotch.so,libscotcherr.so
petsc_options="--with-fc=0 --with-x=0 --with-debugging=0 --COPTFLAGS=-O1 --CXXOPTFLAGS=-O1 --with-zlib"
petsc_options+=" --with-hdf5-include=/usr/include/hdf5/openmpi"
petsc_options+=" --with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]"
petsc_options+=" --with-ptscotch-include=/usr/include/scotch --with-ptscotch-lib=[$scotch]"

# Everything that decides whether a cached wheel fits this machine.
wheel_key=$({
    echo "$PETSC_VERSION $FIREDRAKE_VERSION $petsc_options"
    "$PYTHON" -c 'import sysconfig; print(sysconfig.get_config_var("SOABI"))'
    dpkg-query -W -f='${source:Upstream-Version}\n' \
        libc6 libopenmpi-dev libhdf5-openmpi-dev libptscotch-dev
} | sha256sum | cut -c1-16)
WHEELS=${XDG_CACHE_HOME:-$HOME/.cache}/firedrake-mhd/wheels/$wheel_key
mkdir -p "$WHEELS"

# A PETSc found through the environment would be mixed with the one built here.
unset PETSC_DIR PETSC_ARCH
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1
pip() { "$VENV/bin/python" -m pip "$@"; }

step venv "Python environment" "$wheel_key $VENV" create_environment
export PATH=$VENV/bin:$PATH
step petsc "PETSc (8 minutes unless cached)" "$wheel_key" \
    cached_wheel petsc "==$PETSC_VERSION" PETSC_CONFIGURE_OPTIONS="$petsc_options"
step petsc4py "petsc4py (3 minutes unless cached)" "$wheel_key" \
    cached_wheel petsc4py "==$PETSC_VERSION" CFLAGS="-O1 -g0"
step h5py "Parallel h5py (2 minutes unless cached)" "$wheel_key" \
    cached_wheel h5py "" CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi
step firedrake "Firedrake (2 minutes unless cached)" "$wheel_key" install_firedrake
step package "firedrake-mhd and its tools" "$wheel_key $(sha256sum setup.cfg)" \
    pip install --no-build-isolation -e ".[dev]"
step check "Import check" "$wheel_key $(sha256sum setup.cfg)" \
    python -c "import firedrake, firedrake_mhd"
