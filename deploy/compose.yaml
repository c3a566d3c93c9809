# A scheduler and workers on one machine. The folder $DATA is /data in every container.
#
#   export DATA=/path/to/survey RUN_AS="$(id -u):$(id -g)"
#   docker compose -f deploy/compose.yaml run --rm run frames -o mosaic.zarr
#   docker compose -f deploy/compose.yaml down
name: sr-dask

x-common: &common
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  user: ${RUN_AS:-1000:1000}
  environment:
    DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
  volumes:
    - ${DATA:?Set DATA to the absolute path of the folder that holds the frames}:/data

services:
  # No port is published: whoever reaches a Dask scheduler can run code on its workers.
  scheduler:
    <<: *common
    command: [dask, scheduler, --port, "8786", --no-dashboard]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen('http://127.0.0.1:8787/health')
      interval: 5s
      start_period: 60s

  worker:
    <<: *common
    command: [dask, worker, --nthreads, "1", --memory-limit, "${WORKER_MEMORY:-4GiB}", --no-dashboard]
    restart: on-failure
    deploy:
      replicas: ${WORKERS:-2}
    depends_on:
      scheduler: {condition: service_healthy}

  run:
    <<: *common
    profiles: [run]
    entrypoint: [sr-dask, run]
    command: [--help]
    depends_on:
      scheduler: {condition: service_healthy}
      worker: {condition: service_started}
