version: 1
description: Behind NAT every request enters the svclb pod, so an idle one serves nobody.
cluster:
  nodes:
    - {name: node1, internalIPs: [192.0.2.11], externalIPs: [203.0.113.11]}
network:
  extraAddresses: [{node: node1, address: 192.0.2.111}]
steps:
  - apply: {apiVersion: v1, kind: Service, metadata: {name: web}, spec: {type: LoadBalancer, ports: [{port: 80}]}}
  - endpoints: {service: web, nodes: [node1]}
  - expect:
      service: web
      status: [203.0.113.11]
      paths:
        - {address: 203.0.113.11, port: 80, outcome: served, throughPod: true}
        - {address: 192.0.2.111, port: 80, outcome: served, throughPod: true}

  - annotate: {service: web, annotations: {svclb-policy/data-plane: reserve}}
  - expect:
      service: web
      dataPlane: reserve
      paths:
        - {address: 203.0.113.11, port: 80, outcome: refused}
        - {address: 192.0.2.111, port: 80, outcome: refused}

  - annotate: {service: web, annotations: {svclb-policy/data-plane: idle}}
  - expect: {service: web, refused: "expected one of proxy, reserve, klipper", rolled: false}
