x-common: &common
  image: ecogscale
  user: "${STUDY_USER:-1000:1000}"
  read_only: true
  tmpfs: [/tmp]
  networks: [cluster]
  volumes: ["${STUDY:-.}:/study"]

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 4GB, --no-dashboard]
    depends_on: [scheduler]
    deploy: {replicas: 2}
  run:
    <<: *common
    command: [ecogscale, run, study.toml, --scheduler, "tcp://scheduler:8786"]
    depends_on: [worker]

networks:
  cluster: {internal: true}
