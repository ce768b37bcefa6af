# prepull.yaml is not listed: it must have finished before this is applied. `svclb install` does both.
# Add latch.yaml if the settings grant addresses.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - policy.yaml
