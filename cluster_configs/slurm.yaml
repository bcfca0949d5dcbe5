# Workers as SLURM jobs, which end with the run. Needs: pip install 'daskmaxent[slurm]'
# Keep the corpus, the work folder and the model on a file system that every node mounts, and give
# --wait-seconds long enough for the queue.
# Any `dask` settings travel in an `export` line added to job_script_prologue, which needs a shell of
# the sh family. dask-jobqueue's classes for PBS, SGE, LSF, Moab, OAR and HTCondor work the same way.
class: dask_jobqueue.SLURMCluster
workers: 4
options:
  queue: normal
  cores: 8
  processes: 1  # The kernels release the GIL, so one process a job uses all its cores.
  memory: 32GiB
  walltime: "04:00:00"
  # interface: ib0
  # Mutual TLS with keys made for this run, so that the cluster's other users cannot connect.
  security: true
  shared_temp_directory: .
  scheduler_options:
    dashboard_address: 127.0.0.1:8787
