# The route that takes MPI and HDF5 from Debian, and builds PETSc.

H5PY_SETTINGS=(HDF5_PKGCONFIG_NAME=hdf5-openmpi)

prepare_route() {
    apt_install "System packages" build-essential gfortran cmake ninja-build bison flex pkg-config \
        python3-dev python3-venv libopenmpi-dev openmpi-bin libhdf5-openmpi-dev libopenblas-dev \
        libptscotch-dev zlib1g-dev ||
        fail "With micromamba, mamba or conda on the PATH, neither root nor Debian is needed."
    local hdf5 scotch
    hdf5=/usr/lib/$(gcc -dumpmachine)/hdf5/openmpi
    scotch=libptesmumps.so,libptscotch.so,libptscotcherr.so,libesmumps.so,libscotch.so,libscotcherr.so
    PETSC_OPTIONS_HERE="--with-fc=0 --with-x=0 --with-debugging=0 --COPTFLAGS=-O1 --CXXOPTFLAGS=-O1"
    PETSC_OPTIONS_HERE+=" --with-zlib --with-hdf5-include=/usr/include/hdf5/openmpi"
    PETSC_OPTIONS_HERE+=" --with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]"
    PETSC_OPTIONS_HERE+=" --with-ptscotch-include=/usr/include/scotch --with-ptscotch-lib=[$scotch]"
    ROUTE_KEY="$PETSC_OPTIONS_HERE $(dpkg-query -W -f='${source:Upstream-Version}\n' \
        libc6 libopenmpi-dev libhdf5-openmpi-dev libptscotch-dev)"
}

link_native_libraries() {
    launcher mpiexec /usr/bin/mpiexec.openmpi "${MPIEXEC_SETTINGS[@]}"
}

build_petsc() {
    step petsc "PETSc (7 minutes unless cached)" "$KEY" \
        cached_wheel petsc "==$PETSC_VERSION" PETSC_CONFIGURE_OPTIONS="$PETSC_OPTIONS_HERE"
}
