# Uses every key of version 1. People keep scenario files, so this one never changes.
version: 1
description: Node selection, taints, pods that hold ports, and outages, on RKE2.
cluster:
  distribution: rke2
  klipperImage: index.docker.io/rancher/klipper-lb:v0.4.9
  rootless: false
  nodes:
    - {name: node9, internalIPs: [192.0.2.9], externalIPs: [], labels: {zone: a}}
    - {name: node10, internalIPs: [192.0.2.10]}
    - {name: gpu, internalIPs: [192.0.2.20], taints: [{key: gpu, effect: NoSchedule}]}
network:
  kubeProxy: nftables
  clients: [198.51.100.2]
  nat: [{outside: 203.0.113.9, inside: 192.0.2.9}]
  extraAddresses: [{node: node9, address: 192.0.2.109}]
settings: {serviceLabels: {team: net}}
policy: installed
steps:
  - apply: &web
      apiVersion: v1
      kind: Service
      metadata: {name: web, labels: {svccontroller.rke2.cattle.io/lbpool: blue}}
      spec: {type: LoadBalancer, externalIPs: [203.0.113.80], ports: [{port: 80}, {port: 80, protocol: UDP}]}
  - endpoints: {service: default/web, nodes: [node9]}
  - expect:
      service: web
      exists: true
      pods: {node9: Ready, node10: Ready}
      status: [192.0.2.10, 192.0.2.9]
      ipMode: VIP
      dataPlane: proxy
      privileged: false
      labels: {team: net, other: null}
      paths:
        - {address: 203.0.113.9, node: node9, port: 80, protocol: UDP, outcome: served, throughPod: true, backendSees: pod}
        - {address: 203.0.113.80, port: 80, outcome: served, throughPod: false, backendSees: node}
        - {address: 192.0.2.20, port: 80, outcome: refused, throughPod: false}

  - annotate: {service: web, annotations: {svccontroller.rke2.cattle.io/tolerations: "[{operator: Equal}]"}}
  - expect: {service: web, events: [SyncLoadBalancerFailed], rolled: false}
  - annotate: {service: web, annotations: {svccontroller.rke2.cattle.io/tolerations: "- {key: gpu, operator: Exists}"}}
  - expect: {service: web, pods: {node9: Ready, node10: Ready, gpu: Ready}}

  # k3s's update for enablelb forgets the pool. Its next apply brings it back.
  - labelNode: {node: node9, labels: {svccontroller.rke2.cattle.io/enablelb: "true", zone: null}}
  - expect: {service: web, pods: {node9: Ready}, dataPlane: proxy}
  - labelNode: {node: node10, labels: {svccontroller.rke2.cattle.io/enablelb: "true", svccontroller.rke2.cattle.io/lbpool: blue}}
  - restartK3s
  - expect: {service: web, pods: {node10: Ready}}

  - lookups: fail
  - rolloutRestart: web
  - expect: {service: web, rolled: true, dataPlane: proxy}
  - lookups: work

  - apply:
      - apiVersion: v1
        kind: Pod
        metadata: {name: ingress}
        spec:
          hostNetwork: true
          nodeSelector: {svccontroller.rke2.cattle.io/lbpool: blue}
          containers: [{name: main, image: ingress, ports: [{containerPort: 80}]}]
  - settings: {stats: true}
  - touchDaemonSets
  - expect: {service: web, pods: {node10: Pending}, status: [], events: [UnAvailableLoadBalancer]}
  - unpullable: [nginx]
  - delete: {pod: ingress}
  - expect: {service: web, pods: {node10: Failing}}
  - unpullable: []

  - policy: down
  - apply: *web
  - expect: {service: web, refused: policy-server is down}
  - apply: {apiVersion: v1, kind: Service, metadata: {name: inner}, spec: {ports: [{port: 80}]}}
  - expect: {service: inner}
  - delete: {service: web}
  - expect: {service: web, exists: false, events: [DeletedDaemonSet]}

  - policy: removed
  - apply: {apiVersion: apps/v1, kind: DaemonSet, metadata: {name: agent}, spec: {selector: {}, template: {spec: {containers: [{name: a, image: a, ports: [{containerPort: 80, hostPort: 80}]}]}}}}
  - apply: *web
  - expect: {service: web, pods: {node10: Pending}, dataPlane: none}
  - delete: {daemonSet: agent}
  - expect: {service: web, pods: {node10: Ready}}
  - apply: {apiVersion: v1, kind: Service, metadata: {name: web}, spec: {type: ClusterIP, ports: [{port: 80}]}}
  - expect: {service: web, pods: {}, status: [], events: [DeletedDaemonSet]}
