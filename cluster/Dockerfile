# From the repository's root:  docker build -f cluster/Dockerfile -t dask-ot .
# For GPUs, add --build-arg EXTRAS=s3,formats,cuda12 and a BASE image that has Python and CUDA.
ARG BASE=python:3.12-slim
FROM ${BASE}
ARG EXTRAS=s3,formats

COPY pyproject.toml README.md LICENSE /src/
COPY dot /src/dot
RUN pip install --no-cache-dir "/src[${EXTRAS}]" && rm -r /src

# Kernels are compiled for the processor that a pod lands on, so they are not built into the image.
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
