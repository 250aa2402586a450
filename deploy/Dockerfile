# One image for proxies and stores. From the repository's root:
#   docker build --file deploy/Dockerfile --tag cpod:0.1.0 .
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
WORKDIR /src
COPY LICENSE README.md constraints.txt pyproject.toml ./
COPY cpod cpod
COPY keystore keystore
RUN python -m venv /opt/cpod \
 && /opt/cpod/bin/pip install --no-cache-dir --constraint constraints.txt '.[postgres,pkcs11,transit,aws-kms,object-store]'

FROM ${BASE}
# A new volume takes its owner and mode from the folder that it is mounted on.
RUN groupadd --gid 10001 cpod \
 && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /nonexistent --shell /usr/sbin/nologin cpod \
 && install --directory --owner 10001 --group 10001 --mode 0700 /var/lib/cpod /var/lib/cpod-keystore
COPY --from=build /opt/cpod /opt/cpod
ENV PATH=/opt/cpod/bin:${PATH} CPOD_HOME=/var/lib/cpod/home PYTHONUNBUFFERED=1
USER 10001:10001
EXPOSE 7443 8443 9464
CMD ["cpod", "--help"]
