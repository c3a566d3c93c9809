#!/usr/bin/env bash
# Runs both Slurm recipes to a finished result on a real one-node Slurm, then stops it.
#
# Needs root, Debian's slurmctld, slurmd, slurm-client, munge and iproute2, and an active
# environment with sr-dask and dask-jobqueue. It works in namespaces of its own, where loopback is
# the only network, so it neither meets nor disturbs a Slurm that the machine already has.
set -euo pipefail
recipes=$(cd "$(dirname "$0")" && pwd)
PATH=$PATH:/usr/sbin
WAIT_S=600

fail() { echo "check.sh: $*" >&2; exit 1; }

if [[ ${1:-} != --inside ]]; then
  [[ $EUID == 0 ]] || fail "slurmd needs root."
  for tool in slurmctld slurmd sbatch munged ip unshare sr-dask; do
    command -v "$tool" >/dev/null || fail "$tool is not installed."
  done
  python -c "import dask_jobqueue" 2>/dev/null || fail "dask-jobqueue is not installed."
  # When the first process of a PID namespace ends, so does every other.
  exec unshare --net --uts --pid --mount-proc --kill-child bash "$recipes/check.sh" --inside
fi
[[ $$ == 1 ]] || fail "Run it without arguments."

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # with only 127.0.0.1, getaddrinfo tells Slurm there is no IPv4

work=$(mktemp -d)
daemons=()
stop() {
  local status=$?
  if ((status)); then tail -n 20 "$work"/*.log "$work"/sr-dask-logs/* >&2 || true; fi
  kill "${daemons[@]}" 2>/dev/null || true
  wait "${daemons[@]}" || true
  rm -rf "$work"
  exit "$status"
}
trap stop EXIT
trap 'exit 1' INT TERM
cd "$work"
chmod 755 .
mkdir state spool

eventually() {
  for _ in $(seq 120); do
    if "$@"; then return; fi
    sleep 0.5
  done
  fail "Gave up waiting for: $*"
}
node_is_idle() { [[ $(sinfo --noheader --format %t 2>/dev/null) == idle ]]; }
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }

export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$work/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8192
PartitionName=batch Nodes=localhost Default=YES State=UP
CONF

(umask 077 && head -c 128 /dev/urandom >munge.key)
munged --foreground --key-file "$work/munge.key" --socket "$work/munge.socket" \
  --pid-file "$work/munge.pid" --seed-file "$work/munge.seed" >munged.log 2>&1 &
daemons+=($!)
eventually test -S munge.socket
slurmctld -D >slurmctld.log 2>&1 &
daemons+=($!)
slurmd -D >slurmd.log 2>&1 &
daemons+=($!)
eventually node_is_idle
sinfo --version

mkdir frames
python - <<'PYTHON'
from pathlib import Path

import numpy as np

from sr_dask.evaluation.simulation import Camera, pose, write_frame
from sr_dask.evaluation.village import village

rng, camera, shape = np.random.default_rng(0), Camera(village()[0][:1]), (64, 64)
for k in range(4):
    frame = camera.expose(pose(rng.uniform(28, 32, 2), 0, shape), shape) + rng.normal(0, 1, shape)
    write_frame(Path(f"frames/{k}.tif"), frame.astype("float32"))
PYTHON

allocation() {
  INTERFACE=lo timeout $WAIT_S sbatch --wait --ntasks 2 "$recipes/allocation.sbatch" "$@"
}

echo "== One allocation"
allocation frames -o allocation.zarr --tile 64
cat sr-dask-*.log
eventually queue_is_empty

echo "== One allocation, with a missing input"
allocation missing -o refused.zarr && status=0 || status=$?
((status == 2)) || fail "The job's exit status is $status, and the run's is 2."
eventually queue_is_empty

echo "== dask-jobqueue, with every worker's job cancelled after ingest"
timeout $WAIT_S python "$recipes/jobqueue.py" --jobs 2 --interface lo -- \
  frames -o jobqueue.zarr --tile 64 >jobqueue.log 2>&1 &
run=$!
until grep -qs "^ingest: 4/4" jobqueue.log; do
  kill -0 $run 2>/dev/null || fail "The run ended early."
  sleep 0.2
done
scancel --name sr-dask-worker
wait $run
cat jobqueue.log
eventually queue_is_empty
echo "Worker jobs: $(scontrol --oneliner show job | grep -c JobName=sr-dask-worker)"

python - <<'PYTHON'
import numpy as np

import sr_dask

one, other = (sr_dask.open_result(f"{name}.zarr").image.values for name in ("allocation", "jobqueue"))
assert np.isfinite(one).mean() > 0.8, "the result is mostly empty"
np.testing.assert_allclose(one, other, atol=1e-3)
print(f"Both recipes finished, with the same image of shape {one.shape}, and left no job behind.")
PYTHON
