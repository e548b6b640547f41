#!/bin/bash
# A study as a SLURM job array, with no scheduler and no driver. Each job computes one shard into a
# store of its own, results/NAME.shard-I-of-N.zarr:
#
#   sbatch cluster/job-array.sh study.toml
#   mlsa merge results/NAME.shard-*.zarr --store results/NAME.zarr
#
# Further arguments go to `mlsa run`. Submitting again resumes the shards that did not finish.
# To submit only some of them, say how many there are in all:
#
#   SHARDS=10 sbatch --array=3,7 cluster/job-array.sh study.toml
#
#SBATCH --job-name=mlsa
#SBATCH --array=1-10
#SBATCH --cpus-per-task=16
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --output=mlsa-%A-%a.log
#SBATCH --requeue
set -euo pipefail

# module load python

shard=${SLURM_ARRAY_TASK_ID:?submit this script with sbatch, as a job array}
if [[ -z ${SHARDS:-} ]]; then
    SHARDS=$SLURM_ARRAY_TASK_COUNT
    if ((SLURM_ARRAY_TASK_MIN > 1 || SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN + 1 != SHARDS)); then
        echo "This array has only some of the shards. Set SHARDS to how many there are in all." >&2
        exit 2
    fi
    shard=$((shard - SLURM_ARRAY_TASK_MIN + 1))  # an array may be numbered from 0
fi

# With exec, the SIGTERM at the time limit reaches the run, which then commits what has finished.
exec mlsa run "$@" --shard "$shard/$SHARDS" --workers "${SLURM_CPUS_PER_TASK:-1}"
