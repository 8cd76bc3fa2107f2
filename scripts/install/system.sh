# Refuse a system that the install cannot serve, before anything is written. macOS's Bash is 3.2.

BESIDE_FIREDRAKE="install Firedrake by its own instructions, and then run 'pip install .' here"

require_system() {
    local system machine
    system=$(uname -s) machine=$(uname -m)
    case $system in
    Linux) ;;
    MINGW* | MSYS* | CYGWIN*)
        fail "This install needs Linux, not Windows. Run it in WSL 2, with Debian or Ubuntu." ;;
    *)
        fail "This install needs Linux, not ${system/Darwin/macOS}. Use a Linux container, or" \
            "$BESIDE_FIREDRAKE." ;;
    esac
    [[ $machine == x86_64 || $machine == aarch64 ]] ||
        fail "This install needs x86_64 or aarch64, not $machine, for its ready-built packages." \
            "Build VTK, $BESIDE_FIREDRAKE."
    [[ $(ldd --version 2>&1 || true) != *musl* ]] ||
        fail "This install needs glibc, not musl, for its ready-built packages." \
            "Use a Debian or Ubuntu container."
}

require_debian() {
    type dpkg-query apt-get &>/dev/null ||
        fail "The debian route needs Debian or Ubuntu. On another Linux, put micromamba, mamba or" \
            "conda on the PATH and use ROUTE=conda, or $BESIDE_FIREDRAKE."
}
