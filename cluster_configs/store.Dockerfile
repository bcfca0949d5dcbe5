# The S3 server of docker-compose.yml. MinIO's makers have stopped publishing images, so it is
# conda-forge's build.
ARG MAMBA_IMAGE=mambaorg/micromamba:2
FROM ${MAMBA_IMAGE}

USER root
RUN micromamba create --yes --quiet --prefix /opt/minio --channel conda-forge minio-server=2025 \
    && micromamba clean --yes --quiet --force-pkgs-dirs \
    && install -d -o 1000 -g 1000 /store
USER 1000:1000
ENV HOME=/tmp
ENTRYPOINT ["/opt/minio/bin/minio"]
