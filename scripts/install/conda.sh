# The route that takes PETSc, MPI and HDF5 ready built from conda-forge. It needs no root.

NATIVE=$VENV/native
H5PY_SETTINGS=(HDF5_DIR="$NATIVE")

prepare_route() {
    "$PYTHON" -c 'import ensurepip, os.path, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2>/dev/null ||
        fail "$PYTHON lacks its headers or venv (python3-dev, python3-venv). Name another with" \
            "PYTHON=, or use environment.yml."
    local packages=("petsc=$PETSC_VERSION=real*" openmpi cmake ninja)
    # The three compilers must come from one source, or their run-time libraries clash.
    COMPILERS=(gcc g++ gfortran)
    if [[ -x $NATIVE/bin/gcc ]] || ! type gcc g++ gfortran &>/dev/null; then
        packages+=(gcc gxx gfortran)
        COMPILERS=("${COMPILERS[@]/#/$NATIVE/bin/}")
    fi
    step native "PETSc, MPI and HDF5 from conda-forge" "$NATIVE ${packages[*]}" \
        create_native "${packages[@]}"
    ROUTE_KEY=$(cd "$NATIVE/conda-meta" && ls petsc-* openmpi-* hdf5-*; "${COMPILERS[0]}" -dumpversion)
    export PETSC_DIR=$NATIVE PATH=$NATIVE/bin:$PATH
    export OMPI_CC=${COMPILERS[0]} OMPI_CXX=${COMPILERS[1]} OMPI_FC=${COMPILERS[2]}
}

create_native() {
    [[ -n $CONDA ]] || fail "None of micromamba, mamba and conda is on the PATH."
    rm -rf "$NATIVE"
    "$CONDA" create -y -p "$NATIVE" --override-channels -c conda-forge "$@"
}

link_native_libraries() {
    # PyOP2 knows a compiler by the first word of its version, which must not be a target's name.
    launcher mpicc "$NATIVE/bin/mpicc" OMPI_CC="$OMPI_CC"
    launcher mpicxx "$NATIVE/bin/mpicxx" OMPI_CXX="$OMPI_CXX"
    launcher mpiexec "$NATIVE/bin/mpiexec" "${MPIEXEC_SETTINGS[@]}"
    # Debian's Python keeps a header where only Debian's compiler looks, and builds look here.
    local site headers
    for headers in /usr/include/*-linux-*/python3*; do
        [[ -d $headers ]] || continue
        mkdir -p "$(dirname "$VENV${headers#/usr}")"
        ln -sfn "$headers" "$VENV${headers#/usr}"
    done
    site=$("$VENV/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    cp scripts/install/native_libraries.py "$site/_native_libraries.py"
    echo "import _native_libraries" >"$site/_native_libraries.pth"
}

build_petsc() { :; }
