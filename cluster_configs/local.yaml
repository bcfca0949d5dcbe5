# Worker processes on this machine: `--workers 2`, with room for more settings.
class: distributed.LocalCluster
workers: 2
options:
  threads_per_worker: 1
  memory_limit: 4GiB
  host: 127.0.0.1
  # security: true  # Shuts out this machine's other users.
  dashboard_address: 127.0.0.1:8787
