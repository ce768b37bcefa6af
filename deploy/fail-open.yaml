# The writes that go through while policy-server is down. Each is put right at its next write.
apiVersion: policies.kubewarden.io/v1
kind: ClusterAdmissionPolicy
metadata:
  name: svclb-policy-services
spec:
  # kustomization.yaml copies these three from policy.yaml.
  module: ""
  settings: {}
  contextAwareResources: []

  mutating: true
  backgroundAudit: false
  failurePolicy: Ignore

  rules:
    - apiGroups: [""]
      apiVersions: [v1]
      resources: [services]
      operations: [CREATE, UPDATE]
    - apiGroups: [""]
      apiVersions: [v1]
      resources: [services/status]
      operations: [UPDATE]

  matchConditions:
    - name: servicelb-only
      expression: >-
        !has(object.spec.loadBalancerClass) && !has(object.metadata.deletionTimestamp)
        && (object.spec.type == 'LoadBalancer'
        || (oldObject != null && oldObject.spec.type == 'LoadBalancer'))
        && (!has(request.subResource)
        || request.userInfo.username.matches('^(k3s|rke2)-cloud-controller-manager$'))
    - name: not-a-rewritten-status
      expression: >-
        !has(request.subResource)
        || !(has(oldObject.metadata.labels) && 'svclb-policy/status' in oldObject.metadata.labels
        || has(oldObject.status.loadBalancer.ingress)
        && oldObject.status.loadBalancer.ingress.exists(it, has(it.ipMode) && it.ipMode == 'Proxy'))
