apiVersion: apps/v1
kind: Deployment
metadata: {name: proxy, namespace: cpod}
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app: cpod-proxy}
  template:
    metadata:
      labels: {app: cpod-proxy}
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
      terminationGracePeriodSeconds: 60
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: cpod-proxy}
      containers:
        - name: proxy
          image: cpod:0.1.0
          command: [cpod, serve, --host, 0.0.0.0, --port, "8443", --workers, "2",
                    --metrics-host, 0.0.0.0, --metrics-port, "9464"]
          args: [--drain-delay, "5"]  # The Service needs a moment to stop sending connections here.
          ports:
            - {name: https, containerPort: 8443}
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /_cpod/health, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /_cpod/health, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /_cpod/ready, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          env:
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: catalog, key: password}
            - {name: PGSSLROOTCERT, value: /etc/cpod/catalog-ca.pem}
          resources:
            requests: {cpu: "1", memory: 1Gi}
            # 1.5 GiB for each worker (docs/reference/limits.md), and the rest for the supervisor and /tmp.
            limits: {memory: 4Gi}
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
---
apiVersion: v1
kind: Service
metadata: {name: proxy, namespace: cpod}
spec:
  selector: {app: cpod-proxy}
  ports:
    - {name: https, port: 8443, targetPort: https}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: proxy, namespace: cpod}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: cpod-proxy}
