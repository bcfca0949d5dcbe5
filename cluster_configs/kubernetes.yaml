# Pods made by the Dask operator, which end with the run. Needs the operator in the cluster and:
# pip install 'daskmaxent[kubernetes,s3]'
# The pods share no disk, so give s3:// paths for the corpus, the work folder and the model.
# They take their credentials from a Secret in their namespace:
#   kubectl create secret generic daskmaxent-s3 --namespace default --from-env-file s3.env
# where s3.env has the lines AWS_ACCESS_KEY_ID=... and AWS_SECRET_ACCESS_KEY=...
# The coordinator needs the same variables in its own environment. Any `dask` settings reach the pods
# in a variable added to `env`. The operator's default commands, dask-scheduler and dask-worker, no
# longer exist, so they are changed to `dask scheduler` and `dask worker`.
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
  env:
    - name: AWS_ACCESS_KEY_ID
      valueFrom: {secretKeyRef: {name: daskmaxent-s3, key: AWS_ACCESS_KEY_ID}}
    - name: AWS_SECRET_ACCESS_KEY
      valueFrom: {secretKeyRef: {name: daskmaxent-s3, key: AWS_SECRET_ACCESS_KEY}}
    - name: AWS_SESSION_TOKEN  # Only temporary credentials have one.
      valueFrom: {secretKeyRef: {name: daskmaxent-s3, key: AWS_SESSION_TOKEN, optional: true}}
    - {name: AWS_DEFAULT_REGION, value: us-east-1}
    # For a store other than Amazon's:
    # - {name: AWS_ENDPOINT_URL, value: "https://s3.example.org"}
  shutdown_on_close: true
  quiet: true
