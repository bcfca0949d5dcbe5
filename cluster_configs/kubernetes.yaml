# Pods made by the Dask operator, which end with the run. Needs the operator in the cluster and:
# pip install 'daskmaxent[kubernetes,s3]'
# The pods share no disk, so give s3:// paths for the corpus, the work folder and the model.
class: dask_kubernetes.operator.KubeCluster
options:
  name: daskmaxent
  namespace: default
  image: registry.example.org/daskmaxent:latest  # Built from the Dockerfile.
  n_workers: 4
  worker_command: [dask, worker, --nthreads, "4", --memory-limit, 16GiB]
  resources:
    requests: {cpu: "4", memory: 16Gi}
    limits: {memory: 16Gi}
  shutdown_on_close: true
  quiet: true
