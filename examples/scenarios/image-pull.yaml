version: 1
description: An image that cannot be pulled takes one node out, and stops the rollout there.
cluster:
  nodes:
    - {name: node1, internalIPs: [192.0.2.11]}
    - {name: node2, internalIPs: [192.0.2.12]}
policy: removed
steps:
  - apply: {apiVersion: v1, kind: Service, metadata: {name: web}, spec: {type: LoadBalancer, ports: [{port: 80}]}}
  - endpoints: {service: web, nodes: [node2]}
  - unpullable: [haproxy]
  - policy: installed
  - touchDaemonSets
  - expect: {service: web, pods: {node1: Failing, node2: Ready}, status: [192.0.2.12]}

  - unpullable: []
  - expect: {service: web, dataPlane: proxy, status: [192.0.2.11, 192.0.2.12]}
