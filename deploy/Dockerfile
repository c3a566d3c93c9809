# From the root of the checkout: docker build -f deploy/Dockerfile -t sr-dask .
FROM python:3.13-slim-bookworm AS build

ARG EXTRAS=s3,stac
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY sr_dask sr_dask
RUN python -m venv /opt/sr-dask \
    && /opt/sr-dask/bin/pip install --no-cache-dir ".[${EXTRAS}]"

FROM python:3.13-slim-bookworm

# rasterio's wheel links to the system's libexpat. Debian drops superseded versions, so no pin.
# The cache is open to all, so that the image also runs under another user id.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home sr-dask \
    && install --directory --mode 1777 /var/cache/sr-dask /data
COPY --from=build /opt/sr-dask /opt/sr-dask

ENV PATH=/opt/sr-dask/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/sr-dask/numba \
    MPLCONFIGDIR=/var/cache/sr-dask/matplotlib
USER 1000:1000
WORKDIR /data
CMD ["sr-dask", "--help"]
