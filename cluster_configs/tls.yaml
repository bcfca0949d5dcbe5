# A running scheduler that lets in only those with a certificate from its authority.
# make_certificates.sh makes the files; docs/clusters.md shows how to start the cluster.
scheduler: tls://scheduler.example.org:8786
tls:  # Relative paths start at this file's folder.
  ca_file: certs/ca.pem
  certificate: certs/client.pem
  key: certs/client.key
