# Makes two policies of policy.yaml, so that an outage of policy-server blocks only what would do harm.
# prepull.yaml is not listed: it must have finished before this is applied. `svclb install` does both.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - fail-open.yaml
  - policy.yaml
patches:
  - path: fail-closed.yaml
replacements:
  - source: {name: svclb-policy, fieldPath: spec.module}
    targets:
      - {select: {name: svclb-policy-services}, fieldPaths: [spec.module]}
  - source: {name: svclb-policy, fieldPath: spec.settings}
    targets:
      - {select: {name: svclb-policy-services}, fieldPaths: [spec.settings]}
  - source: {name: svclb-policy, fieldPath: spec.contextAwareResources}
    targets:
      - {select: {name: svclb-policy-services}, fieldPaths: [spec.contextAwareResources]}
