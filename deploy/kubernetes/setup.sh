#!/bin/sh
# PGPASSWORD=... PGSSLROOTCERT=FILE ./setup.sh --catalog postgresql://... --upstream https://... [options of `cpod init`]
set -eu
authority=${PGSSLROOTCERT:+$(cat "$PGSSLROOTCERT")}
cd "$(dirname "$0")"
. ../introduce.sh

stores() { kubectl --namespace cpod-stores "$@"; }
operator() { kubectl --namespace cpod exec --stdin deploy/operator -- "$@"; }
at_store() { pod=$1; shift; stores exec --stdin "$pod" -- "$@"; }
start_store() { stores wait --for=condition=Ready --timeout=5m "pod/$1"; }
address_of() { echo "$1.keystore.cpod-stores.svc:7443"; }
zone_of() {
  kubectl get node "$(stores get pod "$1" --output 'jsonpath={.spec.nodeName}')" \
    --output 'jsonpath={.metadata.labels.topology\.kubernetes\.io/zone}'
}

if grep -q 'newName: cpod,' kustomization.yaml; then
  echo "Set newName in $PWD/kustomization.yaml to the image that you pushed." >&2
  exit 1
fi

kubectl apply --filename namespaces.yaml
if ! kubectl --namespace cpod get secret catalog >/dev/null 2>&1; then
  : "${PGPASSWORD:?Set it to the password of the catalog}"
  : "${authority:?Set PGSSLROOTCERT to the CA file of the catalog}"
  printf %s "$PGPASSWORD" | kubectl --namespace cpod create secret generic catalog \
    --from-file=password=/dev/stdin --from-literal="ca=$authority"
fi
if ! stores get secret store-key >/dev/null 2>&1; then
  claims=$(stores get persistentvolumeclaims --output name)
  if [ -n "$claims" ]; then
    echo "The stores have volumes, but no secret store-key. Put it back: a new key could not decrypt their fragments." >&2
    exit 1
  fi
  random_secret | stores create secret generic store-key --from-file=store-key=/dev/stdin
fi

kubectl apply --kustomize .
kubectl --namespace cpod rollout status deploy/operator --timeout=5m
count=$(stores get statefulset keystore --output 'jsonpath={.spec.replicas}')
names=$(seq -f 'keystore-%g' 0 $((count - 1)))
stores wait --for="jsonpath={.status.replicas}=$count" --timeout=5m statefulset/keystore
for name in $names; do stores wait --for='jsonpath={.status.phase}=Running' --timeout=5m "pod/$name"; done
make_home "$@" </dev/null
add_stores $names </dev/null
kubectl --namespace cpod rollout restart deploy/proxy
echo "Next: apply a policy, then label the clients' namespaces cpod-client=true."
