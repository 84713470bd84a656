# From the repository's root:  docker build -f cluster/Dockerfile -t dask-ot .
# For GPUs, add --build-arg EXTRAS=s3,formats,cuda12 and a BASE image that has Python and CUDA.
ARG BASE=python:3.12-slim
FROM ${BASE}
ARG EXTRAS=s3,formats

COPY pyproject.toml hatch_build.py README.md LICENSE /src/
COPY dot /src/dot
# The kernels serve pods on the kind of processor that builds the image. Others compile their own as they need them.
RUN DASK_OT_PRECOMPILE=0 pip install --no-cache-dir "/src[${EXTRAS}]" && rm -r /src && dask-ot compile

ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
