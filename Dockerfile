FROM python:3.11.13-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY core core
COPY service service
RUN python -m venv /opt/okaff \
    && /opt/okaff/bin/pip install --quiet --no-cache-dir --constraint constraints.txt ".[files,msk,registry]"

FROM python:3.11.13-slim-bookworm
# A new named volume takes its owner from this folder.
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin okaff \
    && install --directory --owner okaff --group okaff /var/lib/okaff
COPY --from=build /opt/okaff /opt/okaff
# A worker uses one core, and BLAS would size its threads by the host and not the container.
# On every interface, it starts only with OKAFF_HTTP_TOKEN or OKAFF_HTTP_OPEN.
ENV PATH=/opt/okaff/bin:$PATH \
    OPENBLAS_NUM_THREADS=1 \
    OKAFF_HTTP_HOST=0.0.0.0 \
    OKAFF_STATE_DIR=/var/lib/okaff
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=10s --start-period=30s \
    CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ.get('OKAFF_HTTP_PORT') or 8000), timeout=5); c.request('GET', '/livez'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["okaff"]
CMD ["serve"]
