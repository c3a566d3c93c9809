# One run on a Dask cluster of its own, which grows with the work and is deleted at the end.
# It needs the Dask operator. Set the image (three places) and the run's arguments.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: sr-dask
spec:
  job:
    spec:
      # A failed run frees its cluster. To resume, delete the job and apply it again.
      restartPolicy: Never
      securityContext: {runAsNonRoot: true}
      containers:
        - name: run
          image: registry.example.com/sr-dask:latest
          # The operator sets DASK_SCHEDULER_ADDRESS here and on the workers.
          command: [sr-dask, run]
          args: ["s3://my-bucket/frames/*.tif", -o, "s3://my-bucket/mosaic.zarr"]
          env:
            # This pod may start well before the scheduler's.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
          envFrom:
            - secretRef: {name: sr-dask-storage, optional: true}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
  cluster:
    spec:
      scheduler:
        spec:
          securityContext: {runAsNonRoot: true}
          containers:
            - name: scheduler
              image: registry.example.com/sr-dask:latest
              command: [dask, scheduler, --no-dashboard]
              env:
                # A run queues only a few tasks for each worker. Against Dask's default of 5 s
                # they would look like too little work to grow for.
                - {name: DASK_DISTRIBUTED__ADAPTIVE__TARGET_DURATION, value: 250ms}
                # The operator asks this API how many workers are wanted, and which are idle.
                # Without it, an operator with another version of Dask may fail to scale.
                - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
                  value: '["distributed.http.scheduler.api", "distributed.http.health"]'
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                periodSeconds: 5
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: sr-dask
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
      worker:
        replicas: 1
        spec:
          securityContext: {runAsNonRoot: true}
          containers:
            - name: worker
              image: registry.example.com/sr-dask:latest
              # Dask takes its memory limit from the container's.
              command: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --no-dashboard]
              envFrom:
                - secretRef: {name: sr-dask-storage, optional: true}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
---
apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: sr-dask
spec:
  cluster: sr-dask # a job's cluster has the job's name
  minimum: 1
  maximum: 50
