# Processes started over SSH, which end with the run. Needs: pip install 'daskmaxent[ssh]'
# Every host needs the same version of daskmaxent, an entry in ~/.ssh/known_hosts, and the corpus,
# the work folder and the model at the same paths. Dask's ports are open: use a private network.
# With `workers: N`, the workers' hosts are taken in turn until there are N. For a host that is used
# twice, set nthreads and memory_limit to one worker's share.
# Dask puts its whole configuration on each remote command line, so keep secrets out of it. A
# `logging` setting must leave Dask's INFO lines on standard error, where SSHCluster waits for them.
class: distributed.SSHCluster
options:
  # The scheduler's host, then one entry for each worker.
  hosts: [node1.example.org, node1.example.org, node2.example.org]
  # Arguments of asyncssh.connect. Without them, your SSH configuration, agent and keys are used.
  # connect_options: {username: me, client_keys: [~/.ssh/id_ed25519]}
  # remote_python: /opt/daskmaxent/bin/python  # By default, the same path as here.
  scheduler_options:
    port: 8786
    dashboard_address: 127.0.0.1:8787
  worker_options:
    nthreads: 8
    memory_limit: 32GiB
    dashboard_address: 127.0.0.1:0
