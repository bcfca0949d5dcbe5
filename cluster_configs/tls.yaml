# A running scheduler that lets in only those with a certificate from its authority.
# make_certificates.sh makes the files in certs/. Give each machine ca.pem and its role's two files:
#   dask scheduler --protocol tls --dashboard-address 127.0.0.1:8787 \
#       --tls-ca-file ca.pem --tls-cert scheduler.pem --tls-key scheduler.key
#   dask worker tls://HOST:8786 --dashboard-address 127.0.0.1:0 \
#       --tls-ca-file ca.pem --tls-cert worker.pem --tls-key worker.key
# TLS does not protect the dashboard, so keep that on loopback.
scheduler: tls://scheduler.example.org:8786
tls:  # Relative paths start at this file's folder.
  ca_file: certs/ca.pem
  certificate: certs/client.pem
  key: certs/client.key
