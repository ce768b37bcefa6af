# The policy as one object that takes every write. Prefer policy.yaml: with this one, an outage of
# policy-server blocks every LoadBalancer Service.
apiVersion: policies.kubewarden.io/v1
kind: ClusterAdmissionPolicy
metadata:
  name: svclb-policy
spec:
  module: registry://localhost:5000/svclb-policy:v0.5.0

  # docs/settings.md lists them all.
  settings:
    dataPlane: proxy
    # k3s's --servicelb-namespace.
    namespace: kube-system

  mutating: true
  # The audit scanner ignores patches.
  backgroundAudit: false
  # k3s applies its DaemonSets again at start-up, before policy-server is back. Ignore would
  # bring klipper-lb back at every reboot; with Fail, k3s retries while the pods keep running.
  failurePolicy: Fail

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

  # An outage of policy-server blocks nothing but what this lets through.
  matchConditions:
    - name: servicelb-only
      expression: >-
        request.kind.kind == 'DaemonSet'
        ? has(request.name) && request.name.startsWith('svclb-')
        && has(object.metadata.labels)
        && ('svccontroller.k3s.cattle.io/svcname' in object.metadata.labels
        || 'svccontroller.rke2.cattle.io/svcname' in object.metadata.labels)
        : !has(object.spec.loadBalancerClass)
        && (!has(object.metadata.deletionTimestamp)
        || has(request.subResource) && object.status != oldObject.status)
        && (object.spec.type == 'LoadBalancer'
        || (oldObject != null && oldObject.spec.type == 'LoadBalancer'))
        && (!has(request.subResource)
        || request.userInfo.username.matches('^(k3s|rke2)-cloud-controller-manager$'))

  # Kubewarden's default RBAC covers both.
  contextAwareResources:
    - apiVersion: v1
      kind: Service
    - apiVersion: v1
      kind: Pod
