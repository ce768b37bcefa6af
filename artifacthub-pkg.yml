# Written by `make metadata`. Do not edit.
annotations:
  kubewarden/contextAwareResources: |
    - apiVersion: v1
      kind: Service
    - apiVersion: v1
      kind: Pod
  kubewarden/mutation: "true"
  kubewarden/questions-ui: |
    questions:
      - variable: dataPlane
        label: Data plane
        tooltip: proxy is an unprivileged pod. direct is no pod for a Service with an address of its own, and proxy for the others. reserve only holds the port, and klipper is what k3s wrote.
        group: General
        type: enum
        options: [proxy, direct, reserve, klipper]
        default: proxy
        required: false
      - variable: allowedDataPlanes
        label: Allowed data planes
        tooltip: What a Service's annotation may choose.
        group: General
        type: array[
        default: [proxy, direct, reserve, klipper]
        required: false
      - variable: ipMode
        label: ipMode
        tooltip: Proxy sends all traffic through the pod. Not with the reserve data plane.
        group: General
        type: enum
        options: [VIP, Proxy]
        default: VIP
        required: false
      - variable: namespace
        label: ServiceLB namespace
        tooltip: The value of k3s's --servicelb-namespace.
        group: General
        type: string
        default: kube-system
        required: false
      - variable: exclude
        label: Excluded Services
        tooltip: Services left as k3s writes them, as namespace/name. Either part may be *.
        group: General
        type: array[
        default: []
        required: false
      - variable: addressCidrs
        label: Address CIDRs
        tooltip: The addresses that Services may listen on or advertise. kube-proxy captures them for the whole cluster, so this is a grant of trust.
        group: General
        type: array[
        default: []
        required: false
      - variable: addressPool
        label: Address pool
        tooltip: CIDRs and ranges such as 192.0.2.240-192.0.2.250. Each new LoadBalancer Service gets an address of its own from them.
        group: General
        type: array[
        default: []
        required: false
      - variable: pools.reserved.addresses
        label: Reserved pool
        tooltip: CIDRs and ranges of a second pool, named reserved. Edit the YAML to add more pools, or to give them other names.
        group: General
        type: array[
        default: []
        required: false
      - variable: pools.reserved.autoAssign
        label: Hand out reserved addresses unasked
        tooltip: If this is off, only a Service that names the pool in svclb-policy/pool, or pins one of its addresses, gets one.
        group: General
        type: boolean
        default: false
        required: false
      - variable: pools.reserved.namespaces
        label: Namespaces of the reserved pool
        tooltip: Only Services in these namespaces may have its addresses. None means all.
        group: General
        type: array[
        default: []
        required: false
      - variable: certificates
        label: Certificates
        tooltip: From the namespace/name of a Service, either of which may be *, to a TLS Secret in ServiceLB's namespace. This is a grant of trust.
        group: Proxy
        type: map[
        default: {}
        required: false
      - variable: enforceLocalTraffic
        label: Enforce local traffic
        tooltip: Under externalTrafficPolicy Local, a node without an endpoint refuses.
        group: Proxy
        type: boolean
        default: true
        required: false
      - variable: maxConnections
        label: Connections
        tooltip: The most connections for each port on each node. Unset, it is 8000 or what fits the memory limit.
        group: Proxy
        type: int
        required: false
      - variable: idleTimeoutSeconds
        label: Idle timeout
        tooltip: How many seconds an idle connection is kept.
        group: Proxy
        type: int
        default: 86400
        required: false
      - variable: stats
        label: Statistics
        tooltip: Serve health, a statistics page and Prometheus metrics on pod-only ports.
        group: Proxy
        type: boolean
        default: false
        required: false
      - variable: images.haproxy
        label: HAProxy image
        tooltip: For TCP ports. Needed with a private registry.
        group: Pods
        type: string
        required: false
      - variable: images.nginx
        label: nginx image
        tooltip: For UDP ports. Needed with a private registry.
        group: Pods
        type: string
        required: false
      - variable: images.pause
        label: Pause image
        tooltip: For containers that only hold a port.
        group: Pods
        type: string
        required: false
      - variable: images.reserve
        label: Reserve image
        tooltip: For the reserve data plane. The default is busybox.
        group: Pods
        type: string
        required: false
      - variable: reserveCommand
        label: Reserve command
        tooltip: Empty for a pause image.
        group: Pods
        type: array[
        default: [sleep, inf]
        required: false
      - variable: resources.requests
        label: Resource requests
        tooltip: cpu, memory and ephemeral-storage for each proxy or reserve container.
        group: Pods
        type: map[
        default: {}
        required: false
      - variable: resources.limits
        label: Resource limits
        tooltip: cpu, memory and ephemeral-storage for each proxy or reserve container.
        group: Pods
        type: map[
        default: {}
        required: false
      - variable: harden
        label: Harden
        tooltip: Non-root, read-only root, no capabilities, and probes. Uninstall by way of the klipper data plane.
        group: Pods
        type: boolean
        default: false
        required: false
      - variable: podLabels
        label: Pod labels
        tooltip: Extra labels for svclb pods.
        group: Labels
        type: map[
        default: {}
        required: false
      - variable: serviceLabels
        label: Service labels
        tooltip: Extra labels for LoadBalancer Services.
        group: Labels
        type: map[
        default: {}
        required: false
      - variable: routeNamespaces
        label: Route namespaces
        tooltip: Namespaces whose Services may use routes, or *. Routes pass network policies, so this is a grant of trust.
        group: Routes
        type: array[
        default: []
        required: false
      - variable: routeCidrs
        label: Route CIDRs
        tooltip: The only addresses that a * route may reach.
        group: Routes
        type: array[
        default: [10.42.0.0/16, 10.43.0.0/16]
        required: false
      - variable: clusterDomain
        label: Cluster domain
        tooltip: The DNS domain of the cluster.
        group: Routes
        type: string
        default: cluster.local
        required: false
  kubewarden/resources: DaemonSet, Service
  kubewarden/rules: |
    - apiGroups:
      - apps
      apiVersions:
      - v1
      operations:
      - CREATE
      - UPDATE
      resources:
      - daemonsets
    - apiGroups:
      - ""
      apiVersions:
      - v1
      operations:
      - CREATE
      - UPDATE
      resources:
      - services
    - apiGroups:
      - ""
      apiVersions:
      - v1
      operations:
      - UPDATE
      resources:
      - services/status
containersImages:
- image: localhost:5000/svclb-policy:v0.5.0
  name: policy
createdAt: "2026-12-25T11:50:44Z"
description: Takes the privileges out of the load balancer of k3s and RKE2
displayName: Unprivileged ServiceLB
install: >-
  Run `svclb install --registry …`. It pulls the images first, converts one
  Service at a time, and backs out if a step fails; see docs/install.md.
keywords:
- k3s
- rke2
- servicelb
- klipper-lb
- load balancer
- NET_ADMIN
- PROXY protocol
license: Apache-2.0
name: svclb-policy
version: "0.5.0"
