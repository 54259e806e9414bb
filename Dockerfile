# Debian builds DOLFINx for amd64 and arm64. See docs/install.md.
FROM debian:trixie-slim

# The release fixes the versions, and a pinned one would vanish with its next security update.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libopenblas0-pthread openmpi-bin tini \
        python3-dev python3-dolfinx-real python3-hatchling python3-venv \
        python3-h5py python3-matplotlib python3-meshio python3-nibabel python3-numba python3-numpy \
        python3-pint python3-pydicom python3-pyproj python3-scipy python3-shapely python3-tomli-w \
        python3-openpyxl python3-pyshp python3-rasterio python3-xlrd \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv --system-site-packages /opt/venv \
    && useradd --uid 1000 --no-create-home --home-dir /tmp fem \
    && install -d -m 1777 /data

# Any user may write to /tmp, so the caches also work under `docker run --user`.
ENV PATH=/opt/venv/bin:$PATH HOME=/tmp LANG=C.UTF-8 OMP_NUM_THREADS=1

# The one dependency that Debian lacks. It is pure Python.
COPY constraints.txt /opt/
RUN grep '^checkpoint_schedules==' /opt/constraints.txt >/opt/lacking.txt \
    && pip install --no-cache-dir --no-deps --requirement /opt/lacking.txt

COPY pyproject.toml README.md LICENSE /opt/source/
COPY fem_inverse /opt/source/fem_inverse
COPY demos /opt/source/demos
COPY meshes /opt/source/meshes
# With no index, pip fails where it would otherwise replace one of Debian's packages.
RUN pip install --no-cache-dir --no-index --no-build-isolation /opt/source

USER 1000
WORKDIR /data
# A container's first process ignores SIGTERM unless it handles it; tini passes it on.
ENTRYPOINT ["tini", "-s", "--"]
CMD ["fem-inverse", "demo"]
