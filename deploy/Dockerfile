# From the repository's root:
#   docker build -f deploy/Dockerfile --target orchestrator -t fedjoule .
#   docker build -f deploy/Dockerfile --target agent -t fedjoule-agent .
# Add your app's libraries and your policy plugins in an image of your own, FROM one of these.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/fedjoule/venv \
    && /opt/fedjoule/venv/bin/pip install --no-cache-dir ".[demo]"

FROM ${BASE} AS installed
COPY --from=build /opt/fedjoule/venv /opt/fedjoule/venv
RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/fedjoule fedjoule
ENV PATH=/opt/fedjoule/venv/bin:$PATH PYTHONUNBUFFERED=1
WORKDIR /var/lib/fedjoule

# Unprivileged, so it serves for emulated devices and for those whose clock is not to be set.
FROM installed AS agent
USER 10001:10001
ENTRYPOINT ["fedjoule-agent"]
CMD ["run", "--help"]

# Also for `fedjoule run` and the other commands.
FROM installed AS orchestrator
USER 10001:10001
EXPOSE 9400 9401
ENTRYPOINT ["fedjoule"]
CMD ["serve", "--state", "/var/lib/fedjoule", "--certs", "/certs", "--listen", "0.0.0.0:9400", "--metrics", "0.0.0.0:9401"]
