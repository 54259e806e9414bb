# The image of ../Dockerfile, with the tests and their tools. `make test-image` builds and runs it.
FROM fem-inverse:local

USER 0
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends git make \
    && rm -rf /var/lib/apt/lists/*

# Of the pinned versions, those of the tools alone: the rest would replace Debian's packages.
RUN grep -E '^(clarabel|hypothesis|piqp|pytest|xlwt)' /opt/constraints.txt >/opt/tools.txt \
    && echo build >>/opt/tools.txt \
    && pip install --no-cache-dir --requirement /opt/tools.txt

COPY --chown=1000 . /source
WORKDIR /source
USER 1000
CMD ["make", "test", "BIN=/opt/venv/bin", "INSTALLED="]
