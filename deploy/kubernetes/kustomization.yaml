apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [namespaces.yaml, network.yaml, stores.yaml, operator.yaml, proxies.yaml]
images:
  # Set newName to where you pushed the image. setup.sh refuses to run until you do.
  - {name: cpod, newName: cpod, newTag: 0.1.0}
