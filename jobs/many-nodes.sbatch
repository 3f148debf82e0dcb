#!/bin/bash
# Run cmlmc on many nodes, requeueing until the tolerance is met. With cmlmc on your PATH:
#
#     sbatch jobs/many-nodes.sbatch ex2 --tol 1e-4 --out ex2.h5
#
#SBATCH --job-name=cmlmc
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=4:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

# pmix suits Open MPI, and pmi2 MPICH and its kin. `srun --mpi=list` shows what your site has.
launcher=(srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit)
command=(cmlmc run "$@")
max_requeues=${MAX_REQUEUES:-20}

# SLURM warns this shell before the time limit. The ranks then save, and exit with 75.
# If one is stuck in a long solve, the job ends without it while there is time to requeue.
warned=0 cancelled=0
trap 'warned=1; kill -USR1 $pid; (sleep 60; kill -KILL $pid) &' USR1
trap 'cancelled=1; kill -USR1 $pid' TERM
"${launcher[@]}" "${command[@]}" --resume &
pid=$!
while kill -0 $pid 2>/dev/null; do wait $pid; done  # a trap ends a wait early
wait $pid
status=$?

# That kill gives another status, and so does a warning that comes while Python starts.
if (( warned && status > 3 )); then status=75; fi
if (( status == 75 && !cancelled )); then
    if (( ${SLURM_RESTART_COUNT:-0} < max_requeues )); then
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Requeued $max_requeues times, which is the limit. Submit again to go on." >&2
    fi
fi
exit $status
