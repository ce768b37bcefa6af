version: 1
description: Under externalTrafficPolicy Local, a node without an endpoint refuses. klipper-lb serves there.
cluster:
  nodes:
    - {name: node1, internalIPs: [192.0.2.11]}
    - {name: node2, internalIPs: [192.0.2.12]}
settings: {dataPlane: klipper}
steps:
  - apply:
      apiVersion: v1
      kind: Service
      metadata: {name: web}
      spec: {type: LoadBalancer, externalTrafficPolicy: Local, ports: [{port: 80}]}
  - endpoints: {service: web, nodes: [node1]}
  - expect:
      service: web
      status: [192.0.2.11]
      paths: [{address: 192.0.2.12, port: 80, outcome: served, backendSees: pod}]

  - settings: {dataPlane: proxy}
  - touchDaemonSets
  - expect:
      service: web
      paths:
        - {address: 192.0.2.11, port: 80, outcome: served, backendSees: client}
        - {address: 192.0.2.12, port: 80, outcome: refused}

  - endpoints: {service: web, nodes: [node2]}
  - expect:
      service: web
      rolled: false
      status: [192.0.2.12]
      paths:
        - {address: 192.0.2.11, port: 80, outcome: refused}
        - {address: 192.0.2.12, port: 80, outcome: served, backendSees: client}
