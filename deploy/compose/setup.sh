#!/bin/sh
# ./setup.sh --upstream https://example.my.salesforce.com [other options of `cpod init`]
set -eu
cd "$(dirname "$0")"
. ../introduce.sh

operator() { docker compose run --rm -T operator "$@"; }
at_store() { docker compose run --rm -T "$@"; }
start_store() { docker compose up --detach --wait "$1"; }
address_of() { echo "$1:7443"; }
zone_of() { echo one-host; }

if [ ! -e secrets ]; then
  if docker volume inspect cpod-home >/dev/null 2>&1; then
    echo "The volumes exist, but $PWD/secrets does not. Put it back: new secrets could not unlock them." >&2
    exit 1
  fi
  # The folder is private. The key in it must be readable by the containers' user.
  draft=$(mktemp -d secrets.XXXXXX)
  random_secret >"$draft/store-key"
  chmod 0444 "$draft/store-key"
  echo "PGPASSWORD=$(random_secret)" >"$draft/catalog.env"
  echo "POSTGRES_PASSWORD=$(random_secret)" >"$draft/postgres.env"
  mv "$draft" secrets
fi

volumes=$(docker compose config --volumes)
for volume in $volumes; do docker volume create "$volume" >/dev/null; done
docker compose up --detach --wait postgres
make_home --catalog postgresql://cpod@postgres:5432/cpod "$@" </dev/null
add_stores $(docker compose config --services | grep '^keystore-' | sort) </dev/null
echo "Next: apply a policy, then run: docker compose up --detach --wait"
