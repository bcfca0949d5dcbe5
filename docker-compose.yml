# A Dask cluster on one machine. This brings it up, trains, and prints the perplexity:
#
#     docker compose run --rm trainer
#
# For your own text, in a folder that user 1000 can read:
#
#     export CORPUS=~/text WORKERS=4
#     docker compose run --rm trainer daskmaxent train /corpus -o model --scheduler scheduler:8786
#     docker compose run --rm -T trainer tar -c model | tar -x      # Copy the model out.
#     docker compose up -d --no-recreate --scale worker=8 worker    # This also works during a run.
#     docker compose down                                           # With -v it deletes /data too.
#
# THREADS and MEMORY size each worker, and DASHBOARD_PORT moves the dashboard. Run `docker compose
# build` after changing the source. Where no image can be pulled, `python tests/support/base_image.py`
# (as root, with debootstrap) makes one for BASE_IMAGE. docker-compose 1.29 takes the same arguments.

x-common: &common
  build:
    context: .
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.12-slim}
  init: true
  cap_drop: [ALL]
  volumes:
    - data:/data
    - ${CORPUS:-./examples}:/corpus:ro

x-health: &health
  interval: 5s
  timeout: 10s
  retries: 40
  test:
    - CMD
    - python
    - -Sc
    - |
      import socket  # urllib would take several times as long to import.
      link = socket.create_connection(("127.0.0.1", 8787))
      link.sendall(b"GET /health HTTP/1.0\r\n\r\n")
      assert b" 200 " in link.makefile("rb").read()

services:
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
    command: daskmaxent demo --cluster /src/cluster_configs/compose.yaml
    environment:
      TMPDIR: /data  # The demo's scratch files must be where the workers see them.
    depends_on:
      worker:
        condition: service_healthy

volumes:
  data:
