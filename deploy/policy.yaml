# The two policies. They run one module, and differ in what happens while policy-server is down.
# What they share is written once, under an anchor (&name), and repeated by an alias (*name).
apiVersion: v1
kind: List
items:
  # The writes that must wait for policy-server: svclb DaemonSets, and whatever could open a Service
  # on addresses that it did not choose.
  - apiVersion: policies.kubewarden.io/v1
    kind: ClusterAdmissionPolicy
    metadata:
      name: svclb-policy
    spec:
      module: &module registry://localhost:5000/svclb-policy:v0.5.0
      policyServer: &policyServer default

      # docs/settings.md lists them all.
      settings: &settings
        dataPlane: proxy
        # k3s's --servicelb-namespace.
        namespace: kube-system

      # Kubewarden's default RBAC covers both.
      contextAwareResources: &lookups
        - apiVersion: v1
          kind: Service
        - apiVersion: v1
          kind: Pod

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

      matchConditions:
        - name: servicelb-only
          expression: >-
            request.kind.kind == 'DaemonSet'
            ? has(request.name) && request.name.startsWith('svclb-')
            && has(object.metadata.labels)
            && ('svccontroller.k3s.cattle.io/svcname' in object.metadata.labels
            || 'svccontroller.rke2.cattle.io/svcname' in object.metadata.labels)
            : !has(object.spec.loadBalancerClass) && object.spec.type == 'LoadBalancer'
            && (!has(object.metadata.deletionTimestamp)
            || has(request.subResource) && object.status != oldObject.status)
            && (!has(request.subResource)
            || request.userInfo.username.matches('^(k3s|rke2)-cloud-controller-manager$'))
        # Of an owner's writes, only one that would forge, revive or drop what the policy has granted,
        # or leave a status wrong: that of a Service without pods, or one that makes a TLS port plain
        # text. CEL has no variables, so a list of one value and exists() give a value its name.
        - name: an-edit-that-must-wait
          expression: >-
            request.kind.kind == 'DaemonSet' || has(request.subResource)
            || [has(object.metadata.annotations) ? object.metadata.annotations : {}].exists(now,
            [oldObject != null && oldObject.spec.type == 'LoadBalancer'].exists(stored,
            [stored && has(oldObject.metadata.annotations) ? oldObject.metadata.annotations : {}].exists(was,
            [stored && has(oldObject.metadata.labels) && 'svclb-policy/status' in oldObject.metadata.labels
            && oldObject.metadata.labels['svclb-policy/status'] == 'direct'].exists(direct,
            [now, was].exists(annotations, annotations.exists(key,
            !(key in now && key in was && now[key] == was[key])
            && (key in ['svclb-policy/assigned', 'svclb-policy/held']
            || direct && key.matches('(?i)^svclb-policy/|(/loadBalancer|cilium.*)IPs$'))))
            || direct
            && ((has(object.spec.loadBalancerIP) ? object.spec.loadBalancerIP : '')
            != (has(oldObject.spec.loadBalancerIP) ? oldObject.spec.loadBalancerIP : '')
            || has(object.spec.ipFamilyPolicy) && object.spec.ipFamilyPolicy != oldObject.spec.ipFamilyPolicy)
            || (direct || stored && 'svclb-policy/tls-ports' in now && has(oldObject.status.loadBalancer.ingress)
            && oldObject.status.loadBalancer.ingress.exists(it, has(it.ipMode) && it.ipMode == 'VIP'))
            && has(object.spec.ports) && object.spec.ports.map(it, [it.port, it.protocol])
            != oldObject.spec.ports.map(it, [it.port, it.protocol])))))
        # The policy labels a Service whose status it rewrites. The rest is what no label can say:
        # k3s has yet to take the Service, or its owner may have chosen something during the outage.
        - name: a-guarded-status
          expression: >-
            !has(request.subResource) ||
            (has(oldObject.metadata.labels) && 'svclb-policy/status' in oldObject.metadata.labels
            || !has(oldObject.metadata.finalizers)
            || !('service.kubernetes.io/load-balancer-cleanup' in oldObject.metadata.finalizers)
            || has(oldObject.spec.loadBalancerIP)
            || has(oldObject.metadata.annotations) && oldObject.metadata.annotations.exists(key,
            key.matches('(?i)^svclb-policy/(add?r|assigned|pool|tls)|^metallb.*/loadBalancerIPs$')))

  # The writes that go through while policy-server is down: Services, and every other status.
  # Each is put right at its next write.
  - apiVersion: policies.kubewarden.io/v1
    kind: ClusterAdmissionPolicy
    metadata:
      name: svclb-policy-services
    spec:
      module: *module
      policyServer: *policyServer
      settings: *settings
      contextAwareResources: *lookups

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
        # The opposite of a-guarded-status. `make metadata` writes it.
        - name: not-a-guarded-status
          expression: >-
            !has(request.subResource) || !
            (has(oldObject.metadata.labels) && 'svclb-policy/status' in oldObject.metadata.labels
            || !has(oldObject.metadata.finalizers)
            || !('service.kubernetes.io/load-balancer-cleanup' in oldObject.metadata.finalizers)
            || has(oldObject.spec.loadBalancerIP)
            || has(oldObject.metadata.annotations) && oldObject.metadata.annotations.exists(key,
            key.matches('(?i)^svclb-policy/(add?r|assigned|pool|tls)|^metallb.*/loadBalancerIPs$')))
