# docs/reference/container.md says how to build and run this image.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS base
# Compiled kernels are looked up by the processor's name and features, so both are fixed here rather than taken from the
# build machine.
ARG CPU=generic
ENV PATH=/opt/opfd/venv/bin:$PATH \
    OPFD_CACHE_DIR=/opt/opfd/kernels \
    NUMBA_CPU_NAME=${CPU} \
    NUMBA_CPU_FEATURES=""

FROM base AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY examples examples
COPY service service
RUN python3 -m venv /opt/opfd/venv \
    && /opt/opfd/venv/bin/pip install --no-cache-dir --constraint constraints.txt ".[celery,cim,gateway,postgres]" \
    && opfd compile
COPY container/healthcheck.py /opt/opfd/
RUN chmod -R a+rX /opt/opfd

FROM base
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /data --shell /usr/sbin/nologin opfd \
    && install --directory --owner opfd --group opfd /data
COPY --from=build /opt/opfd /opt/opfd
ENV OPFD_HOST=0.0.0.0 \
    OPFD_DATA_DIR=/data
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["python3", "-I", "/opt/opfd/healthcheck.py"]
ENTRYPOINT ["opfd"]
CMD ["serve"]
