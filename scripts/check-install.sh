#!/usr/bin/env bash
# Install the committed tree outside the checkout, from a wheel and from a git URL, and run Ex.1.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
python=$("$repo/.venv/bin/python" -c 'import sys; print(sys._base_executable)')
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone --quiet "$repo" source
"$repo/.venv/bin/python" -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
rm -rf source
for package in dist/*.whl "git+file://$repo"; do
    "$python" -m venv --clear --system-site-packages venv
    venv/bin/pip install --quiet -c "$repo/.venv/constraints.txt" "$package"
    mpiexec -n 2 venv/bin/cmlmc run ex1 --tol 0.01 --out ex1.h5 --force 2>run.log | grep '^E\[g\]' ||
        { cat run.log; exit 1; }
    echo "Ex.1 runs from $package"
done
