# The latch. It holds k3s back while svclb-policy is absent, only monitors, or is not active yet, so
# that no Service opens on the nodes and none loses its address. It needs Kubernetes 1.30, and no CRD
# or pod. The API server asks it after the policy, and it refuses what the policy would never leave.
#
# The part for Services comes first. With only the other in force, k3s would take a Service and be
# denied its pods, and the policy would later start them on the nodes.
#
# Both variables named exclude must be the policy's setting of that name.
apiVersion: v1
kind: List
items:
  - apiVersion: admissionregistration.k8s.io/v1
    kind: ValidatingAdmissionPolicy
    metadata:
      name: svclb-policy-latch-services
      labels: &labels
        app.kubernetes.io/part-of: svclb-policy
        app.kubernetes.io/component: latch
      annotations: &first
        argocd.argoproj.io/sync-wave: "-1"
    spec:
      failurePolicy: Fail
      matchConstraints:
        resourceRules:
          - apiGroups: [""]
            apiVersions: [v1]
            resources: [services/status]
            operations: [UPDATE]
      matchConditions:
        - name: servicelb-only
          expression: >-
            request.userInfo.username.matches('^(k3s|rke2)-cloud-controller-manager$')
            && object.spec.type == 'LoadBalancer' && !has(object.spec.loadBalancerClass)
      variables:
        - name: exclude
          expression: "[]"
        - name: isExcluded
          expression: >-
            ['*', request.namespace].exists(space, ['*', request.name].exists(name,
            space + '/' + name in variables.exclude))
        - name: labels
          expression: "has(object.metadata.labels) ? object.metadata.labels : {}"
        - name: annotations
          expression: "has(object.metadata.annotations) ? object.metadata.annotations : {}"
        - name: assigned
          expression: >-
            'svclb-policy/assigned' in variables.annotations ? variables.annotations['svclb-policy/assigned'] : ''
        - name: held
          expression: >-
            'svclb-policy/held' in variables.annotations ? variables.annotations['svclb-policy/held'] : 'none'
        - name: ingress
          expression: "has(object.status.loadBalancer.ingress) ? object.status.loadBalancer.ingress : []"
        - name: oldIngress
          expression: "has(oldObject.status.loadBalancer.ingress) ? oldObject.status.loadBalancer.ingress : []"
        # With k3s's finalizer and no address, a Service would later pass for one from before the pool.
        - name: isTakenUnseen
          expression: >-
            [oldObject, object].map(it, has(it.metadata.finalizers)
            && 'service.kubernetes.io/load-balancer-cleanup' in it.metadata.finalizers) == [false, true]
            && (!('svclb-policy/data-plane' in variables.labels)
            || 'svclb-policy/proposed' in variables.annotations || variables.assigned == 'pending')
        # k3s changes no label and no annotation, so a write that does has been through the policy.
        - name: changesAGuardedStatus
          expression: >-
            'svclb-policy/status' in variables.labels && variables.ingress != variables.oldIngress
            && variables.labels == (has(oldObject.metadata.labels) ? oldObject.metadata.labels : {})
            && variables.annotations == (has(oldObject.metadata.annotations) ? oldObject.metadata.annotations : {})
            && (variables.held != 'none' || !(variables.assigned in ['', 'nodes'])
            || 'svclb-policy/tls-ports' in variables.annotations
            || variables.oldIngress.exists(it, has(it.ipMode) && it.ipMode == 'Proxy'))
        # k3s lists the nodes as VIP, which kube-proxy then serves past any pod.
        - name: listsTheNodes
          expression: >-
            variables.ingress.exists(it, has(it.ip) && !(has(it.ipMode) && it.ipMode == 'Proxy')
            && !(it in variables.oldIngress) && ('svclb-policy/tls-ports' in variables.annotations
            || ![',', ' '].exists(end, (',' + variables.held).contains(',' + it.ip + end))))
        # k3s finds no pod of a direct Service, and takes that for an outage.
        - name: goesDark
          expression: >-
            size(variables.ingress) == 0 && !has(object.metadata.deletionTimestamp)
            && 'svclb-policy/status' in variables.labels && variables.labels['svclb-policy/status'] == 'direct'
      validations:
        - expression: >-
            variables.isExcluded || !variables.isTakenUnseen
            && !(variables.changesAGuardedStatus && (variables.listsTheNodes || variables.goesDark))
          message: &message >-
            svclb-policy is not in force, so its latch holds this back until it is: see svclb verify.
            To go on without the policy, run kubectl delete validatingadmissionpolicybindings
            -l app.kubernetes.io/part-of=svclb-policy

  - apiVersion: admissionregistration.k8s.io/v1
    kind: ValidatingAdmissionPolicyBinding
    metadata:
      name: svclb-policy-latch-services
      labels: *labels
      annotations: *first
    spec:
      policyName: svclb-policy-latch-services
      validationActions: [Deny]

  - apiVersion: admissionregistration.k8s.io/v1
    kind: ValidatingAdmissionPolicy
    metadata:
      name: svclb-policy-latch-daemonsets
      labels: *labels
      annotations: *first
    spec:
      failurePolicy: Fail
      matchConstraints:
        resourceRules:
          - apiGroups: [apps]
            apiVersions: [v1]
            resources: [daemonsets]
            operations: [CREATE, UPDATE]
      matchConditions:
        - name: servicelb-only
          expression: request.userInfo.username.matches('^(k3s|rke2)-cloud-controller-manager$')
      variables:
        - name: exclude
          expression: "[]"
        - name: pod
          expression: object.spec.template
        - name: isExcluded
          expression: >-
            [variables.pod.metadata.labels].exists(labels,
            ['svccontroller.k3s.cattle.io/svc', 'svccontroller.rke2.cattle.io/svc'].exists(key,
            key + 'name' in labels && key + 'namespace' in labels
            && ['*', string(labels[key + 'namespace'])].exists(space,
            ['*', string(labels[key + 'name'])].exists(name,
            space + '/' + name in variables.exclude))))
        - name: dataPlane
          expression: >-
            'svclb-policy/data-plane' in variables.pod.metadata.labels
            ? variables.pod.metadata.labels['svclb-policy/data-plane'] : ''
        # When k3s applies a DaemonSet, it puts back klipper-lb's env and its own annotation.
        - name: isRewritten
          expression: >-
            variables.dataPlane == 'klipper'
            ? !has(object.metadata.annotations)
            || !('objectset.rio.cattle.io/id' in object.metadata.annotations)
            || !('svclb-policy/original' in object.metadata.annotations)
            : variables.dataPlane != '' && variables.pod.spec.containers.exists(container,
            container.name.startsWith('lb-')
            && !(has(container.env) && container.env.exists(it, it.name == 'SRC_PORT')))
        # When a node's enablelb label changes, k3s replaces the selector that keeps pods away.
        - name: losesItsSelector
          expression: >-
            (variables.dataPlane == 'direct' || has(variables.pod.metadata.annotations)
            && 'svclb-policy/addresses' in variables.pod.metadata.annotations
            && variables.pod.metadata.annotations['svclb-policy/addresses'] == 'none')
            && !(has(variables.pod.spec.nodeSelector)
            && variables.pod.spec.nodeSelector.exists(key, key.startsWith('svclb-policy/')))
      validations:
        - expression: variables.isExcluded || variables.isRewritten && !variables.losesItsSelector
          message: *message

  - apiVersion: admissionregistration.k8s.io/v1
    kind: ValidatingAdmissionPolicyBinding
    metadata:
      name: svclb-policy-latch-daemonsets
      labels: *labels
      annotations: *first
    spec:
      policyName: svclb-policy-latch-daemonsets
      validationActions: [Deny]
