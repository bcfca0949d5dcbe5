# One image serves as scheduler, worker and trainer, so that all have the same versions.
# Another base needs Python 3.11 or later with venv.
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}

ENV PATH=/opt/daskmaxent/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1

# The dependencies have a layer of their own, which a change of the source leaves alone.
COPY pyproject.toml /src/
RUN python3 -m venv /opt/daskmaxent \
    && python -c "import tomllib; project = tomllib.load(open('/src/pyproject.toml', 'rb'))['project']; print(*project['dependencies'], *project['optional-dependencies']['s3'], sep='\n')" > /src/requirements.txt \
    && pip install -r /src/requirements.txt \
    && useradd --create-home --uid 1000 dask \
    && install -d -o dask -g dask /data

COPY README.md LICENSE /src/
COPY daskmaxent /src/daskmaxent
RUN pip install --no-deps /src
COPY cluster_configs /cluster_configs

USER dask
WORKDIR /data
# Compiled now, the kernels are not compiled by every container. Another processor compiles its own.
RUN python -c "from daskmaxent.compiled import SCORING, TRAINING, load_kernels; load_kernels(TRAINING + SCORING)"
CMD ["daskmaxent", "--help"]
