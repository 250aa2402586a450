apiVersion: apps/v1
kind: StatefulSet
metadata: {name: keystore, namespace: cpod-stores}
spec:
  replicas: 5
  serviceName: keystore
  podManagementPolicy: Parallel
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Retain, whenScaled: Retain}
  selector:
    matchLabels: {app: cpod-store}
  template:
    metadata:
      labels: {app: cpod-store, velero.io/exclude-from-backup: "true"}
      annotations: {backup.velero.io/backup-volumes-excludes: fragments}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch  # Otherwise each start would open private files to the group.
        seccompProfile: {type: RuntimeDefault}
      # 2, 2 and 1 at most: no zone can rebuild a 3-of-5 key, and losing one leaves three.
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          minDomains: 3
          whenUnsatisfiable: DoNotSchedule
          labelSelector:
            matchLabels: {app: cpod-store}
      containers:
        - name: store
          image: cpod:0.1.0
          # An empty volume waits for setup.sh. A store must not make itself new keys under a name that cpod has pinned.
          command:
            - sh
            - -c
            - until test -e /var/lib/cpod-keystore/store/card.json; do sleep 1; done; exec "$@"
            - wait-for-setup
          args: [cpod-keystore, serve, /var/lib/cpod-keystore/store, --listen, "0.0.0.0:7443"]
          ports:
            - {name: store, containerPort: 7443}
          readinessProbe:
            tcpSocket: {port: store}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: fragments, mountPath: /var/lib/cpod-keystore}
            - {name: key, mountPath: /run/secrets, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: key
          secret: {secretName: store-key, defaultMode: 288}  # 0440
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 16Mi}
  volumeClaimTemplates:
    - metadata:
        name: fragments
        labels: {velero.io/exclude-from-backup: "true"}
      spec:
        accessModes: [ReadWriteOnce]
        storageClassName: cpod-fragments
        resources:
          requests: {storage: 1Gi}
---
# A snapshot of a store would outlive the destruction of its fragments.
apiVersion: v1
kind: ResourceQuota
metadata: {name: no-snapshots, namespace: cpod-stores}
spec:
  hard:
    count/volumesnapshots.snapshot.storage.k8s.io: "0"
    count/volumegroupsnapshots.groupsnapshot.storage.k8s.io: "0"
---
apiVersion: v1
kind: Service
metadata: {name: keystore, namespace: cpod-stores}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # Proxies judge for themselves which stores answer.
  selector: {app: cpod-store}
  ports:
    - {name: store, port: 7443, targetPort: store}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: keystore, namespace: cpod-stores}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: cpod-store}
