# One image serves as scheduler, worker and trainer, so that all have the same versions.
# Another base needs Python 3.11 or later with venv.
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}

# The small steps come first: with some storage drivers, every step scans all the files so far.
# The trainer of docker-compose.yml takes another user's id, so all may read the installation.
RUN useradd --create-home --uid 1000 dask && install -d -o dask -g dask -m 755 /home/dask /data
USER dask
WORKDIR /data
ENV PATH=/home/dask/venv/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1
CMD ["daskmaxent", "--help"]

# The dependencies have a layer of their own, which a change of the source leaves alone.
COPY pyproject.toml /src/
RUN python3 -m venv /home/dask/venv \
    && python -c "import tomllib; \
project = tomllib.load(open('/src/pyproject.toml', 'rb'))['project']; \
print(*project['dependencies'], *project['optional-dependencies']['s3'], sep='\n')" \
        > /home/dask/requirements.txt \
    && pip install -r /home/dask/requirements.txt

# With the kernels compiled here, only a container on another kind of processor compiles them.
COPY --chown=dask:dask . /src/
RUN pip install --no-deps /src \
    && python -c "from daskmaxent.util.jit import compile_all_kernels; compile_all_kernels()"
