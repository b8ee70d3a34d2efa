apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: ecogscale
  labels: {app: ecogscale}
spec:
  scheduler:
    metadata:
      labels: {app: ecogscale}
    spec:
      containers:
        - name: scheduler
          image: ecogscale
          args: [dask, scheduler, --no-dashboard]
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
    service:
      type: ClusterIP
      selector: {dask.org/cluster-name: ecogscale, dask.org/component: scheduler}
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 4
    metadata:
      labels: {app: ecogscale}
    spec:
      containers:
        - name: worker
          image: ecogscale
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 4GB, --no-dashboard]
          resources:
            requests: {cpu: "1", memory: 4Gi}
          volumeMounts:
            - {name: study, mountPath: /study}
      volumes:
        - {name: study, persistentVolumeClaim: {claimName: ecogscale-study}}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: ecogscale
spec:
  schedule: "0 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0
      template:
        metadata:
          labels: {app: ecogscale}
        spec:
          restartPolicy: Never
          containers:
            - name: run
              image: ecogscale
              args: [ecogscale, run, study.toml, --scheduler, "tcp://ecogscale-scheduler:8786"]
              volumeMounts:
                - {name: study, mountPath: /study}
          volumes:
            - {name: study, persistentVolumeClaim: {claimName: ecogscale-study}}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ecogscale
spec:
  podSelector:
    matchLabels: {app: ecogscale}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: ecogscale}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
