#!/usr/bin/env bash
# usage: test.sh MARKERS   Run the tests that match a pytest marker expression, on two cores.
# Plain pytest runs the same tests, but starts the ranks anew for each parallel one.
set -euo pipefail
cd "$(dirname "$0")/.."
markers=$1
export OMPI_MCA_btl=^tcp OMPI_MCA_mpi_yield_when_idle=1 # as tests/conftest.py does for its own ranks
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

status=0
# Tests of one file share kernels, so they stay on one worker.
python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -m "$markers" \
    --defer-parallel="$work/ranks" || status=1

# One launch serves all tests on a number of ranks. It stops at a failure, which would hang the rest.
on_ranks() {
    local ranks code=0
    for ranks in "$@"; do
        local run=(python -m pytest -x --color=no -p no:cacheprovider)
        run+=(-m "parallel[$ranks] and ($markers)")
        mpiexec -n 1 "${run[@]}" : -n $((ranks - 1)) "${run[@]}" -qq </dev/null || code=1
    done
    return $code
}
# Ranks wait while one of them compiles, so the odd and the even numbers run side by side.
mapfile -t odd < <(grep '[13579]$' "$work/ranks")
mapfile -t even < <(grep '[02468]$' "$work/ranks")
on_ranks "${odd[@]}" >"$work/odd.log" 2>&1 &
on_ranks "${even[@]}" || status=1
wait $! || status=1
cat "$work/odd.log"
((status == 0)) && echo "All tests passed." || echo "Some tests failed." >&2
exit $status
