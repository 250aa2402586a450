# Two proxies, PostgreSQL and five stores on one host. Run ./setup.sh first; see docs/guides/deploy.md.
name: cpod

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits: {core: 0, nofile: 65536}
  logging: {driver: local}

x-cpod: &cpod
  <<: *confined
  image: cpod:0.1.0
  pull_policy: never  # It is built here. An image of that name in a registry is someone else's.
  init: true
  tmpfs: ["/tmp:mode=1777"]

x-home: &home
  <<: *cpod
  env_file: [secrets/catalog.env, {path: secrets/backups.env, required: false}]
  networks: [outside, catalog, custody]
  mem_limit: 2g
  memswap_limit: 2g  # Equal limits mean no swap, so keys stay off the disk.

x-proxy: &proxy
  <<: *home
  command: [cpod, serve, --host, 0.0.0.0, --port, "8443", --workers, "2",
            --metrics-host, 0.0.0.0, --metrics-port, "9464"]
  mem_limit: 4g  # 1.5 GiB for each worker (docs/reference/limits.md), and the rest for the supervisor and /tmp.
  memswap_limit: 4g
  volumes: ["cpod-home:/var/lib/cpod"]
  depends_on:
    postgres: {condition: service_healthy}
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:9464/_cpod/ready')"]
    interval: 5s
    timeout: 10s
    start_period: 60s
  restart: unless-stopped
  stop_grace_period: 60s

x-store: &store
  <<: *cpod
  command: [cpod-keystore, serve, /var/lib/cpod-keystore/store, --listen, "0.0.0.0:7443"]
  secrets: [store-key]
  networks: [custody]
  mem_limit: 512m
  memswap_limit: 512m
  healthcheck:
    test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 7443)).close()"]
    interval: 10s
    timeout: 10s
    start_period: 60s
  restart: unless-stopped

services:
  proxy-1:
    <<: *proxy
    ports: ["127.0.0.1:8443:8443"]
  proxy-2:
    <<: *proxy
    ports: ["127.0.0.1:8444:8443"]

  # The administrator runs commands here: docker compose run --rm operator cpod status
  operator:
    <<: *home
    profiles: [tools]
    volumes: ["cpod-home:/var/lib/cpod", "../../policies:/policies:ro"]

  postgres:
    <<: *confined
    image: postgres:16-bookworm
    user: postgres
    env_file: [secrets/postgres.env, secrets/catalog.env]
    environment:
      POSTGRES_INITDB_ARGS: --data-checksums --auth-host=scram-sha-256
    volumes:
      - cpod-catalog:/var/lib/postgresql/data
      - ./catalog.sql:/docker-entrypoint-initdb.d/catalog.sql:ro
    tmpfs: ["/tmp:mode=1777", "/var/run/postgresql:mode=1777"]
    shm_size: 256m
    networks: [catalog]
    healthcheck:
      # Over TCP, which stays closed until catalog.sql has run.
      test: [CMD, pg_isready, --host, 127.0.0.1, --port, "5432", --username, cpod]
      interval: 5s
      start_period: 60s
    restart: unless-stopped
    stop_grace_period: 60s

  keystore-1:
    <<: *store
    volumes: ["cpod-keystore-1:/var/lib/cpod-keystore"]
  keystore-2:
    <<: *store
    volumes: ["cpod-keystore-2:/var/lib/cpod-keystore"]
  keystore-3:
    <<: *store
    volumes: ["cpod-keystore-3:/var/lib/cpod-keystore"]
  keystore-4:
    <<: *store
    volumes: ["cpod-keystore-4:/var/lib/cpod-keystore"]
  keystore-5:
    <<: *store
    volumes: ["cpod-keystore-5:/var/lib/cpod-keystore"]

networks:
  outside: {}
  catalog: {internal: true}
  custody: {internal: true}

secrets:
  store-key: {file: secrets/store-key}

# External, so that `docker compose down --volumes` cannot delete the keys. Never back up a store's volume.
volumes:
  cpod-home: {external: true}
  cpod-catalog: {external: true}
  cpod-keystore-1: {external: true}
  cpod-keystore-2: {external: true}
  cpod-keystore-3: {external: true}
  cpod-keystore-4: {external: true}
  cpod-keystore-5: {external: true}
