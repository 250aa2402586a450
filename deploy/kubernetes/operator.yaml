# Every proxy and the administrator's pod share one home, so none has a stale list of stores.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: home, namespace: cpod}
spec:
  accessModes: [ReadWriteMany]
  storageClassName: cpod-home
  resources:
    requests: {storage: 20Gi}
---
# The administrator runs commands here: kubectl -n cpod exec deploy/operator -- cpod status
apiVersion: apps/v1
kind: Deployment
metadata: {name: operator, namespace: cpod}
spec:
  replicas: 1
  selector:
    matchLabels: {app: cpod-operator}
  template:
    metadata:
      labels: {app: cpod-operator}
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
      terminationGracePeriodSeconds: 1
      containers:
        - name: operator
          image: cpod:0.1.0
          command: [sleep, infinity]
          env:
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: catalog, key: password}
            - {name: PGSSLROOTCERT, value: /etc/cpod/catalog-ca.pem}
          resources:
            requests: {cpu: 10m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: home, mountPath: /var/lib/cpod}
            - {name: catalog-ca, mountPath: /etc/cpod, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: home
          persistentVolumeClaim: {claimName: home}
        - name: catalog-ca
          secret:
            secretName: catalog
            items: [{key: ca, path: catalog-ca.pem}]
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 1Gi}
