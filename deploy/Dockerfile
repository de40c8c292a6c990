# From the project root: docker build -f deploy/Dockerfile -t prebunk-scheduler:0.1.0 .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY deploy/requirements.txt deploy/
RUN python -m venv /opt/prebunk \
 && /opt/prebunk/bin/pip install --no-cache-dir --only-binary :all: --requirement deploy/requirements.txt
COPY pyproject.toml README.md ./
COPY scheduler scheduler
COPY replay replay
RUN /opt/prebunk/bin/pip install --no-cache-dir --no-deps . \
 && /opt/prebunk/bin/pip check

FROM python:3.11-slim-bookworm
COPY --from=build /opt/prebunk /opt/prebunk
COPY deploy/compile_kernels.py /opt/prebunk/
# Kernels compiled for the build machine's processor would be compiled again on any other.
ENV PATH=/opt/prebunk/bin:$PATH \
    NUMBA_CPU_NAME=generic \
    NUMBA_CACHE_DIR=/var/cache/prebunk/kernels \
    XDG_CACHE_HOME=/var/cache/prebunk \
    PREBUNK_HTTP=0.0.0.0:9788
RUN useradd --uid 10001 --no-create-home --no-log-init prebunk \
 && install -d -o prebunk -g prebunk /var/cache/prebunk /data
USER 10001
WORKDIR /data
RUN python /opt/prebunk/compile_kernels.py
# Metrics and probes, and the feed of `prebunk-bluesky serve`.
EXPOSE 9788 9791
CMD ["prebunk-scheduler", "run"]
