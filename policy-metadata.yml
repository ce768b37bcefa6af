rules:
  - apiGroups: [apps]
    apiVersions: [v1]
    resources: [daemonsets]
    operations: [CREATE, UPDATE]
  - apiGroups: [""]
    apiVersions: [v1]
    resources: [services]
    operations: [CREATE, UPDATE]
  - apiGroups: [""]
    apiVersions: [v1]
    resources: [services/status]
    operations: [UPDATE]
mutating: true
backgroundAudit: false
executionMode: kubewarden-wapc
policyType: kubernetes
contextAwareResources:
  - apiVersion: v1
    kind: Service
  - apiVersion: v1
    kind: Pod
hostCapabilities:
  - kubernetes/get_resource
  - kubernetes/list_resources_by_namespace
annotations:
  io.artifacthub.displayName: Unprivileged ServiceLB
  io.artifacthub.resources: DaemonSet, Service
  io.artifacthub.keywords: k3s, rke2, servicelb, klipper-lb, load balancer, NET_ADMIN, PROXY protocol
  io.kubewarden.policy.title: svclb-policy
  io.kubewarden.policy.description: Takes the privileges out of the load balancer of k3s and RKE2
  io.kubewarden.policy.author: The svclb-policy authors
  io.kubewarden.policy.license: Apache-2.0
  io.kubewarden.policy.category: Least privilege
  io.kubewarden.policy.severity: medium
  # `make metadata` writes these two, from Cargo.toml and the Makefile.
  io.kubewarden.policy.version: 0.5.0
  io.kubewarden.policy.ociUrl: localhost:5000/svclb-policy
