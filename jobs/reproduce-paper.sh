#!/bin/bash
# Reproduce the paper's numerical tests, as docs/paper.md shows them. With cmlmc on your PATH:
#
#     jobs/reproduce-paper.sh [FOLDER]
#
# It measures times, so give it an idle machine. Run it again to go on after a stop or a kill.
# RANKS is the number of ranks. SCALE multiplies the repeats, also those of a finished folder.
# MAX_TIME, such as 2m, stops the script with status 75 once a study has run for that long.
set -euo pipefail

folder=${1:-paper}
launcher=(mpiexec -n "${RANKS:-2}")
mkdir -p "$folder"

# check NAME LEVELS SECONDS PROBLEM...: the cost of a sample on each level, on one rank.
check() {
    local out="$folder/$1-check.json"
    [[ -s $out ]] || cmlmc check "${@:4}" --levels "$2" --time "$3" --seed 1 --json >"$out"
}

# study NAME REPEATS TOLERANCES PROBLEM...
study() {
    "${launcher[@]}" cmlmc study "${@:4}" --tol "$3" --repeats $(( $2 * ${SCALE:-1} )) --seed 1 \
        ${MAX_TIME:+--max-time "$MAX_TIME"} --out "$folder/$1.h5" >"$folder/$1.txt"
}

check ex1-gmres 4 5 ex1 --solver gmres
check ex1-mumps 3 5 ex1 --solver mumps
check ex2-gmres 3 5 ex2 --solver gmres
check ex2-mumps 2 5 ex2 --solver mumps
check ex3 8 5 ex3

study ex3 20 0.04,0.02,0.01,0.005,0.0025 ex3
study ex1-gmres 10 0.08,0.04,0.02,0.01 ex1 --solver gmres
study ex1-mumps 6 0.16,0.08,0.04,0.02 ex1 --solver mumps
study ex2-gmres 6 0.2,0.1,0.05 ex2 --solver gmres
# A sample on level 2 is dear with MUMPS, so SMLMC starts each level with 5 only.
study ex2-mumps 2 0.2,0.1,0.05 ex2 --solver mumps \
    --method cmlmc:paper,cmlmc:paper:reuse,cmlmc:default,smlmc:paper:initial_samples=5

python "$(dirname "$0")/paper_figures.py" "$folder"
