# A running scheduler that lets in only those with a certificate from its authority.
# docs/clusters.md shows how to make the certificates and start the cluster.
scheduler: tls://scheduler.example.org:8786
tls:  # Relative paths start at this file's folder.
  ca_file: certs/ca.pem
  certificate: certs/client.pem
  key: certs/client.key
