#!/bin/sh
# Make an authority, and a certificate from it for each role, in the folder given (default: certs/
# beside this file). Needs OpenSSL 3. Keep ca.key private: it can admit anyone.
set -eu
umask 077
folder=${1:-$(dirname "$0")/certs}
if [ -e "$folder/ca.key" ]; then
    echo "$folder already has an authority; name another folder" >&2
    exit 2
fi
mkdir -p "$folder"
cd "$folder"

certify() {
    name=$1
    shift
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 \
        -subj "/CN=daskmaxent $name" -keyout "$name.key" -out "$name.pem" "$@"
}

certify ca -addext "keyUsage=critical,keyCertSign"
for role in scheduler worker client; do
    certify "$role" -CA ca.pem -CAkey ca.key -addext "basicConstraints=critical,CA:FALSE"
done
