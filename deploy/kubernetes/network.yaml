# Stores hear only from cpod's pods, and call nobody.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: stores, namespace: cpod-stores}
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: cpod}
      ports: [{port: 7443}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: proxies, namespace: cpod}
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {cpod-client: "true"}
      ports: [{port: 8443}]
    - from:
        - namespaceSelector:
            matchLabels: {cpod-metrics: "true"}
      ports: [{port: 9464}]
  egress:
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: cpod-stores}
      ports: [{port: 7443}]
    # DNS, Salesforce and PostgreSQL. Add `to` with your own addresses to narrow this.
    - ports: [{port: 53, protocol: UDP}, {port: 53}, {port: 443}, {port: 5432}]
