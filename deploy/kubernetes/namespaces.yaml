apiVersion: v1
kind: Namespace
metadata:
  name: cpod
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# Apart from the proxies, so that backups and roles can cover one namespace without the other.
apiVersion: v1
kind: Namespace
metadata:
  name: cpod-stores
  labels:
    pod-security.kubernetes.io/enforce: restricted
    velero.io/exclude-from-backup: "true"
