# From the root of the checkout: docker build -f deploy/Dockerfile -t sr-dask .
# BASE is any Debian image that has Python 3.11 or later as `python`, with venv.
ARG BASE=python:3.13-slim-bookworm
FROM ${BASE} AS build

ARG EXTRAS=s3,stac
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY sr_dask sr_dask
COPY deploy/portable_kernels.py ./
RUN python -m venv /opt/sr-dask \
    && /opt/sr-dask/bin/pip install --no-cache-dir ".[${EXTRAS}]" \
    && site="$(echo /opt/sr-dask/lib/python3*/site-packages)" \
    && cp portable_kernels.py "$site" \
    && echo "import portable_kernels; portable_kernels.choose()" > "$site/portable_kernels.pth"

FROM ${BASE}

# rasterio's wheel links to the system's libexpat. Debian drops superseded versions, so no pin.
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
# The cache is open to all, so that the image also runs under another user id.
COPY deploy/compile_kernels.py /opt/sr-dask/
RUN python /opt/sr-dask/compile_kernels.py \
    && chmod --recursive a+rwX /var/cache/sr-dask \
    && rm -rf /tmp/*
USER 1000:1000
WORKDIR /data
CMD ["sr-dask", "--help"]
