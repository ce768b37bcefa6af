# A patch. It leaves policy.yaml only the writes that must wait while policy-server is down:
# svclb DaemonSets, and a status that the policy rewrites.
apiVersion: policies.kubewarden.io/v1
kind: ClusterAdmissionPolicy
metadata:
  name: svclb-policy
spec:
  rules:
    - apiGroups: [apps]
      apiVersions: [v1]
      resources: [daemonsets]
      operations: [CREATE, UPDATE]
    - apiGroups: [""]
      apiVersions: [v1]
      resources: [services/status]
      operations: [UPDATE]

  # fail-open.yaml takes the status writes that this leaves.
  matchConditions:
    - name: servicelb-only
      expression: >-
        request.kind.kind == 'DaemonSet'
        ? has(request.name) && request.name.startsWith('svclb-')
        && has(object.metadata.labels)
        && ('svccontroller.k3s.cattle.io/svcname' in object.metadata.labels
        || 'svccontroller.rke2.cattle.io/svcname' in object.metadata.labels)
        : !has(object.spec.loadBalancerClass) && !has(object.metadata.deletionTimestamp)
        && request.userInfo.username.matches('^(k3s|rke2)-cloud-controller-manager$')
        && object.spec.type == 'LoadBalancer'
        && (has(oldObject.metadata.labels) && 'svclb-policy/status' in oldObject.metadata.labels
        || has(oldObject.status.loadBalancer.ingress)
        && oldObject.status.loadBalancer.ingress.exists(it, has(it.ipMode) && it.ipMode == 'Proxy'))
