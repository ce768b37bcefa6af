version: 1
description: Under ipMode Proxy, the status says VIP for as long as any Ready pod is idle.
cluster:
  nodes:
    - {name: node1, internalIPs: [192.0.2.11]}
    - {name: node2, internalIPs: [192.0.2.12]}
settings: {ipMode: Proxy}
steps:
  - apply: {apiVersion: v1, kind: Service, metadata: {name: web}, spec: {type: LoadBalancer, ports: [{port: 80}]}}
  - endpoints: {service: web, nodes: [node1]}
  - expect:
      service: web
      ipMode: Proxy
      paths: [{address: 192.0.2.12, port: 80, outcome: served, throughPod: true}]

  - annotate: {service: web, annotations: {svclb-policy/data-plane: reserve}}
  - expect:
      service: web
      dataPlane: reserve
      ipMode: VIP
      paths: [{address: 192.0.2.12, port: 80, outcome: served, throughPod: false}]

  - annotate: {service: web, annotations: {svclb-policy/data-plane: null}}
  - expect: {service: web, dataPlane: proxy, ipMode: Proxy, events: [PolicyWarning]}
