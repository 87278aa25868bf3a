apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - kubernetes.yaml

configMapGenerator:
  - name: okaff-alertmanager
    files:
      - alertmanager.yml
      - okaff.tmpl
