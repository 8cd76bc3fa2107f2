#!/usr/bin/env bash
# usage: test.sh MARKERS   Run the tests that match a pytest marker expression, on two cores.
# Plain pytest runs the same tests, but spends far longer starting ranks.
set -euo pipefail
cd "$(dirname "$0")/.."
markers=$1
work=$PWD/.venv/tests
mkdir -p "$work"

status=0
# Tests of one file share kernels, so they stay on one worker.
python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -m "parallel[1] and ($markers)" ||
    status=1

# One launch serves all tests on a number of ranks. It stops at a failure, which would hang the rest.
on_ranks() {
    local ranks code=0
    for ranks in "$@"; do
        local run=(python -m pytest -x --color=no -p no:cacheprovider)
        run+=(-m "parallel[$ranks] and ($markers)")
        mpiexec -n 1 "${run[@]}" : -n $((ranks - 1)) "${run[@]}" -qq </dev/null ||
            (($? == 5)) || code=1 # pytest exits with 5 if no test matches
    done
    return $code
}
# Ranks wait while one of them compiles, so two launches run side by side.
on_ranks 3 5 >"$work/ranks.log" 2>&1 &
on_ranks 2 4 || status=1
wait $! || status=1
cat "$work/ranks.log"
((status == 0)) && echo "All tests passed." || echo "Some tests failed." >&2
exit $status
