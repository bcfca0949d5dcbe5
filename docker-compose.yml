# A Dask cluster and an S3 server, in containers that share no disk. This starts them, trains on
# ~/text/train.txt and writes ~/text/model:
#
#     CORPUS=~/text docker compose run --rm trainer train train.txt -o model
#
# The first build takes some minutes. `train` takes the flags of `daskmaxent train`. It copies the
# text to s3://daskmaxent/model.text, trains with the work folder and the model in the same bucket,
# and copies the model back. Only the trainer sees your folder, and it runs as that folder's owner.
# So a --work-dir, or a --prior that is a folder, must be an s3://daskmaxent/ path.
#
#     export CORPUS=~/text
#     docker compose up -d --no-recreate --scale worker=8 worker      # also during a run
#     docker compose run --rm trainer train train.txt -o model --resume
#     docker compose run --rm trainer fetch model                     # copy the model out again
#     docker compose run --rm trainer daskmaxent eval model test.txt  # any command, in your folder
#     docker compose down                                             # -v deletes the store too
#
# These variables set up the cluster. Their defaults are in brackets.
#
#     CORPUS           your folder, as a path that starts with /, ~ or . [the source's folder]
#     WORKERS          how many workers start [2]
#     THREADS, MEMORY  the size of each worker [1, 4GiB]
#     DASHBOARD_PORT   the port of Dask's dashboard on 127.0.0.1, the only one published [8787]
#
# Keep them the same from one command to the next, or Compose replaces the running workers. Each
# `run` may also bring their number back to WORKERS. Run `docker compose build` after changing the
# source.
#
# Where no image can be pulled, `python tests/support/base_image.py` makes those for BASE_IMAGE and
# MAMBA_IMAGE. docker-compose 1.29 takes the same arguments.

x-common: &common
  build:
    context: .
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.12-slim}
  init: true
  cap_drop: [ALL]
  environment:
    AWS_ENDPOINT_URL: http://store:9000
    # These are no secret: like the scheduler, the store has no published port.
    AWS_ACCESS_KEY_ID: &user daskmaxent
    AWS_SECRET_ACCESS_KEY: &password not-a-secret
    AWS_DEFAULT_REGION: us-east-1
    DASKMAXENT_STORE_WAIT_SECONDS: ${DASKMAXENT_STORE_WAIT_SECONDS:-60}
    HOME: /tmp
    no_proxy: store  # Docker hands containers any proxy that it uses itself.

x-health: &health
  interval: 2s
  timeout: 10s
  retries: 90
  test:
    - CMD
    - bash
    - -c
    - &ask |  # Python would take much longer to start.
      exec 3<>/dev/tcp/127.0.0.1/$$0
      printf 'GET %s HTTP/1.0\r\nHost: localhost\r\n\r\n' $$1 >&3
      grep -q '^HTTP/1.. 200 ' <&3
    - "8787"
    - /health

services:
  store:
    build:
      context: cluster_configs
      dockerfile: store.Dockerfile
      args:
        MAMBA_IMAGE: ${MAMBA_IMAGE:-mambaorg/micromamba:2}
    init: true
    cap_drop: [ALL]
    command: server /store --quiet
    environment:
      MINIO_ROOT_USER: *user
      MINIO_ROOT_PASSWORD: *password
      MINIO_BROWSER: "off"
      MINIO_UPDATE: "off"
    volumes:
      - store:/store
    healthcheck:
      <<: *health
      test: [CMD, bash, -c, *ask, "9000", /minio/health/cluster]
    restart: unless-stopped

  scheduler:
    <<: *common
    # Its port runs anyone's code, so only the dashboard is published, and only to this machine.
    command: dask scheduler --host scheduler --port 8786 --dashboard-address :8787
    ports:
      - 127.0.0.1:${DASHBOARD_PORT:-8787}:8787
    healthcheck: *health
    restart: on-failure

  worker:
    <<: *common
    command: >-
      dask worker tcp://scheduler:8786 --nthreads ${THREADS:-1} --memory-limit ${MEMORY:-4GiB}
      --no-dashboard --dashboard-address 127.0.0.1:8787
    deploy:
      replicas: ${WORKERS:-2}
    depends_on:
      scheduler:
        condition: service_healthy
    healthcheck: *health
    # A worker that loses the scheduler exits with status 0, and should come back all the same.
    restart: unless-stopped

  trainer:
    <<: *common
    entrypoint: [python, /src/cluster_configs/compose_trainer.py]
    command: train train.txt -o model
    # It starts as root only in order to become the owner of the folder. Its init then needs KILL to
    # pass Ctrl-C on.
    user: root
    cap_add: [SETUID, SETGID, KILL]
    volumes:
      - ${CORPUS:-.}:/corpus
    depends_on:
      store:
        condition: service_healthy
      worker:
        condition: service_healthy

volumes:
  store:
