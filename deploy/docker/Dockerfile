FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY ecogscale /source/ecogscale
RUN pip install --no-cache-dir "/source[excel,formats,gateway,s3,sources]" && rm -r /source

# Dask owns the parallelism, and the image needs no home or writable install.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 ZARR_THREADING__MAX_WORKERS=1 \
    MALLOC_MMAP_THRESHOLD_=33554432 \
    NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
USER 1000:1000
WORKDIR /study
CMD ["ecogscale", "--help"]
