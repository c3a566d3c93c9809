"""One run whose workers are Slurm jobs of one core, submitted and cancelled as the work needs.

    python deploy/slurm/jobqueue.py --jobs 200 --queue batch -- frames -o mosaic.zarr

Run it where sbatch works and the compute nodes can connect. Whatever is not an option here comes
from Dask's configuration, under jobqueue.slurm.
"""

from __future__ import annotations

import argparse
import signal
import subprocess
import sys

from dask_jobqueue import SLURMCluster

# A run queues only a few tasks for each worker. Against Dask's default of 5 s they would look like
# too little work to grow for.
TARGET_DURATION = "250ms"
IDLE_S = 60  # before a worker is given up: the pause between stages must not cost its queue place


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--jobs", type=int, default=16, help="the most at a time (default: 16)")
    parser.add_argument("--memory", default="4GiB", help="of each job (default: 4GiB)")
    parser.add_argument("--walltime", default="01:00:00", help="of each job (default: 01:00:00)")
    parser.add_argument("--queue", help="the Slurm partition")
    parser.add_argument("--account", help="the Slurm account")
    parser.add_argument("--interface", help="the network to use, such as ib0")
    parser.add_argument("run", nargs="+", help="after --, the arguments of sr-dask run")
    options = parser.parse_args()
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    return options


def main() -> int:
    options = parse()
    for stop in (signal.SIGTERM, signal.SIGHUP):  # unwind, so that the jobs are cancelled
        signal.signal(stop, lambda *_: sys.exit(1))
    with SLURMCluster(
        job_name="sr-dask-worker",
        cores=1,
        processes=1,
        memory=options.memory,
        walltime=options.walltime,
        queue=options.queue,
        account=options.account,
        interface=options.interface,
        log_directory="sr-dask-logs",
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        n_workers=1,  # now, so that a refusal by sbatch ends the run
    ) as cluster:
        cluster.adapt(
            minimum_jobs=1,
            maximum_jobs=options.jobs,
            target_duration=TARGET_DURATION,
            interval="1s",
            wait_count=IDLE_S,
        )
        command = [sys.executable, "-m", "sr_dask", "run", *options.run]
        with subprocess.Popen([*command, "--scheduler", cluster.scheduler_address]) as run:
            try:
                return run.wait()
            finally:
                run.terminate()


if __name__ == "__main__":
    sys.exit(main())
