apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - disruption-budget.yaml
  - service.yaml
  - state.yaml
  - workers.yaml
  # If you have an Alertmanager already, drop this and name yours in okaff.toml.
  - ../alertmanager

# No image is published: build the Dockerfile, push it, and name it here with newName.
images:
  - name: okaff-service
    newTag: 0.1.0

# The map's name carries a hash, so a change of settings restarts the workers one by one.
configMapGenerator:
  - name: okaff
    files:
      - okaff.toml
