# Any glibc image with Python 3.11 or later as `python`, and coreutils 8.31 or later.
# Name it by digest to pin it.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS base
# Kernels are compiled for the architecture's baseline CPU, so the cache fits every node.
# A worker computes on one thread, and needs no BLAS thread for each core of its node.
ENV PATH=/opt/stream-ranker/bin:$PATH \
    NUMBA_CPU_NAME=generic \
    OPENBLAS_NUM_THREADS=1

FROM base AS build
WORKDIR /build
COPY requirements/runtime.txt ./
RUN python -m venv /opt/stream-ranker \
    && pip install --no-cache-dir --require-hashes --only-binary :all: --requirement runtime.txt
COPY pyproject.toml README.md ./
COPY examples examples
COPY schemas schemas
COPY stream_ranker stream_ranker
# -P, or the kernels would be cached beside the sources here, and not in the install.
RUN pip install --no-cache-dir --no-deps . \
    && pip uninstall --yes pip setuptools \
    && rm -r /opt/stream-ranker/lib/python*/site-packages/numba/tests \
    && python -P -c "import stream_ranker.engine as engine; engine.warm_up()"
# The audit has a kernel of its own, which any record with a provider compiles.
RUN echo '{"type":"impression","query_id":"q","candidates":[{"id":"a","score":1,"provider":"p"}]}' >one.jsonl \
    && stream-ranker replay one.jsonl --record-details >ranked.jsonl \
    && stream-ranker audit ranked.jsonl --json >/dev/null

FROM base
# scripts/build-image passes the package's version.
ARG VERSION
LABEL org.opencontainers.image.title=stream-ranker org.opencontainers.image.version=$VERSION
COPY --from=build /opt/stream-ranker /opt/stream-ranker
# Written only if NUMBA_CPU_NAME is changed, and then only if /tmp is writable.
ENV XDG_CACHE_HOME=/tmp/cache
USER 10001:10001
EXPOSE 8080 9464
# PID 1 loses a signal that it has no handler for. Blocked, an early SIGTERM waits for the handler.
ENTRYPOINT ["env", "--block-signal=TERM", "stream-ranker"]
CMD ["run"]
