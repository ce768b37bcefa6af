version: 1
description: Two Services want port 80. The one that waits takes it when a rollout frees it.
cluster:
  nodes:
    - {name: node1, internalIPs: [192.0.2.11]}
    - {name: node2, internalIPs: [192.0.2.12]}
policy: removed
steps:
  - apply:
      - {apiVersion: v1, kind: Service, metadata: {name: web}, spec: {type: LoadBalancer, ports: [{port: 80}]}}
      - {apiVersion: v1, kind: Service, metadata: {name: rival}, spec: {type: LoadBalancer, ports: [{port: 80}]}}
  - endpoints: {service: web, nodes: [node1]}
  - expect: {service: rival, pods: {node1: Pending, node2: Pending}, status: []}

  - policy: installed
  - touchDaemonSets
  - expect:
      service: web
      pods: {node1: Pending, node2: Ready}
      status: [192.0.2.12]
      paths:
        - {address: 192.0.2.11, port: 80, outcome: refused}
        - {address: 192.0.2.12, port: 80, outcome: served}

  # The remedy, which `svclb plan` suggests beforehand.
  - delete: {service: rival}
  - expect: {service: web, dataPlane: proxy, status: [192.0.2.11, 192.0.2.12]}
  - expect: {service: rival, exists: false, events: [DeletedDaemonSet]}
