# One image for the API and the workers. From the top of the checkout:
#   docker build --file deploy/Dockerfile --tag shiftboss:0.1.0 .

FROM python:3.11-slim-trixie AS build
WORKDIR /src
# The pinned dependencies have a layer of their own, which a change to the code leaves alone.
COPY requirements.txt .
RUN python -m venv /opt/shiftboss \
    && /opt/shiftboss/bin/pip install --no-cache-dir --requirement requirements.txt
COPY . .
RUN /opt/shiftboss/bin/pip install --no-cache-dir --constraint requirements.txt ".[notify,otel]"

FROM python:3.11-slim-trixie
# Debian withdraws superseded versions, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends bubblewrap curl git openssh-client passt tini \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 shiftboss \
    && useradd --uid 10001 --gid 10001 --create-home --no-log-init shiftboss \
    && install -d -o shiftboss -g shiftboss -m 0700 /var/lib/shiftboss/data /var/lib/shiftboss/worker
COPY --from=build /opt/shiftboss /opt/shiftboss
# A link, and not a folder on PATH: an agent's `python` must not be Shiftboss's own.
RUN ln -s /opt/shiftboss/bin/shiftboss /usr/local/bin/shiftboss

ENV SHIFTBOSS_CONFIG=/etc/shiftboss/config.toml
ENV SHIFTBOSS_DATA=/var/lib/shiftboss/data
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /home/shiftboss
EXPOSE 8080
# Supervisors are detached, so process 1 has to reap them.
ENTRYPOINT ["tini", "--"]
CMD ["shiftboss", "serve", "--host", "0.0.0.0", "--port", "8080"]
