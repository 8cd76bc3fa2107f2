# Steps that are logged, remembered, and may run side by side.

STEPS=$VENV/install

fail() {
    echo "$*" >&2
    exit 1
}

# usage: step NAME DESCRIPTION KEY COMMAND...   The step runs again when its KEY changes.
step() {
    local name=$1 description=$2 key=$3 start=$SECONDS
    local log=$STEPS/$name.log stamp=$STEPS/$name.done
    shift 3
    [[ -f $stamp && $(<"$stamp") == "$key" ]] && return
    rm -f "$stamp"
    echo "$description ..."
    # Bash ignores `set -e` inside a command whose status is tested, so take the status afterwards.
    set +e
    (set -e; "$@") >"$log" 2>&1
    local status=$?
    set -e
    if ((status)); then
        touch "$STEPS/failed"
        printf '\n%s\n\n' "$(tail -n 15 "$log")" >&2
        fail "Step '$name' failed. Its log is $log. Run the same command again to resume."
    fi
    echo "$key" >"$stamp"
    echo "$description: done in $((SECONDS - start)) s"
}

# usage: side_by_side FUNCTION FUNCTION
side_by_side() {
    rm -f "$STEPS/failed"
    # Background jobs of a script ignore Ctrl-C, so each gets a process group that can be ended.
    set -m
    "$1" </dev/null &
    local first=$!
    "$2" </dev/null &
    local second=$! status=0
    set +m
    # shellcheck disable=SC2064
    trap "kill -- -$first -$second 2>/dev/null; exit 130" INT TERM HUP
    wait $first || status=1
    wait $second || status=1
    trap - INT TERM HUP
    return $status
}

# usage: await NAME   Wait for a step of the other function in `side_by_side`.
await() {
    until [[ $(cat "$STEPS/$1.done" 2>/dev/null) == "$KEY" ]]; do
        [[ ! -f $STEPS/failed ]] || exit 1
        sleep 1
    done
}

# Open MPI refuses root, and more ranks than cores, unless it is told otherwise.
MPIEXEC_SETTINGS=(
    OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1
    OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
)

# usage: launcher NAME PROGRAM VARIABLE=DEFAULT...   Put a program into .venv/bin, with defaults.
launcher() {
    local script=$VENV/bin/$1 program=$2 setting
    shift 2
    {
        echo '#!/bin/sh'
        for setting in "$@"; do
            echo "export ${setting%%=*}=\"\${${setting%%=*}-${setting#*=}}\""
        done
        echo "exec \"$program\" \"\$@\""
    } >"$script"
    chmod +x "$script"
}
