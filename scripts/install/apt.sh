# Debian's packages, as root or through sudo.

# usage: apt_install DESCRIPTION PACKAGE...   Says what to run, and fails, if it cannot.
apt_install() {
    local description=$1 package missing=() sudo=()
    shift
    if ! command -v dpkg-query >/dev/null; then
        echo "$description are installed only on Debian and Ubuntu." >&2
        return 1
    fi
    for package in "$@"; do
        [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID)); then
        sudo=(sudo)
        if ! { sudo -n true || { [[ -t 0 ]] && sudo -v; }; } 2>/dev/null; then
            echo "$description are missing. To install them, run this as root:" >&2
            echo "  apt-get update && apt-get install -y ${missing[*]}" >&2
            return 1
        fi
    fi
    rm -f "$STEPS/apt.done"
    (step apt "$description" "" "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive sh -c \
        "apt-get update && apt-get install -y --no-install-recommends ${missing[*]}")
}
