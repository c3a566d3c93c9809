#!/usr/bin/env bash
# One run in one allocation, with a worker for each task. The arguments are those of `sr-dask run`:
#
#   sbatch --ntasks 64 deploy/slurm/allocation.sbatch frames -o mosaic.zarr
#
# Submit it from a folder that all nodes share, with sr-dask's environment active.
# INTERFACE=ib0 chooses the network.
#
#SBATCH --job-name=sr-dask
#SBATCH --ntasks=16
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=sr-dask-%j.log
set -euo pipefail

meeting=$(mktemp -d "$PWD/.sr-dask-$SLURM_JOB_ID-XXXX")
address=$meeting/scheduler.json
stop() {
  echo "Stopping the workers. Slurm will report their step as cancelled." >&2
  # shellcheck disable=SC2046
  kill $(jobs -p) 2>/dev/null || true
  wait
  rm -rf "$meeting"
}
trap stop EXIT

shared=(--scheduler-file "$address" --no-dashboard --dashboard-address 127.0.0.1:0)
if [[ -n ${INTERFACE:-} ]]; then shared+=(--interface "$INTERFACE"); fi
export DASK_LOGGING__DISTRIBUTED=${DASK_LOGGING__DISTRIBUTED:-warning}

dask scheduler "${shared[@]}" --port 0 &
scheduler=$!
until [[ -s $address ]]; do
  kill -0 "$scheduler" 2>/dev/null || { echo "The Dask scheduler did not start." >&2; exit 1; }
  sleep 0.5
done

# Under --mem there is no figure for each CPU, and Dask divides the node's memory by its cores.
memory=${SLURM_MEM_PER_CPU:+$((SLURM_MEM_PER_CPU * SLURM_CPUS_PER_TASK))MiB}
# The run outlives a lost worker or node, so Slurm must not end the other workers.
srun --cpus-per-task "$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=0 --no-kill \
  dask worker "${shared[@]}" --nthreads 1 --memory-limit "${memory:-auto}" --death-timeout 120 &
workers=$!

sr-dask run "$@" --scheduler "$address" &
run=$!
# With no worker left the run would wait for one until the time limit.
while kill -0 "$run" 2>/dev/null; do
  kill -0 "$workers" 2>/dev/null || { echo "Every worker has ended. Submit again to resume." >&2; exit 1; }
  sleep 1
done
wait "$run"
