version: 1
description: A crashing image, a dead node, an outage of policy-server, and leaving klipper-lb.
cluster:
  nodes:
    - {name: node1, internalIPs: [192.0.2.11]}
    - {name: node2, internalIPs: [192.0.2.12]}
deployment: split
steps:
  - apply:
      apiVersion: v1
      kind: Service
      metadata: {name: web, annotations: {svclb-policy/data-plane: klipper}}
      spec: {type: LoadBalancer, externalTrafficPolicy: Local, ports: [{port: 80}]}
  - endpoints: {service: web, nodes: [node1]}
  - annotate: {service: web, annotations: {svclb-policy/data-plane: null}}
  - expect: {service: web, dataPlane: proxy, privileged: false, addresses: []}

  - crashing: [crashing]
  - settings: {images: {haproxy: "example/crashing:1"}}
  - touchDaemonSets
  - expect: {service: web, pods: {node1: Failing, node2: Ready}}
  - settings: {}
  - touchDaemonSets
  - expect: {service: web, pods: {node1: Ready, node2: Ready}}

  - policy: down
  - annotate: {service: web, annotations: {note: written}}
  - endpoints: {service: web, nodes: [node2]}
  - expect: {service: web, status: [192.0.2.12], privileged: false}
  - policy: installed
  - annotate: {service: web, annotations: {svclb-policy/ip-mode: Proxy}}
  - expect: {service: web, ipMode: Proxy, warnings: ["no longer show the client's address"]}
  - policy: down
  - endpoints: {service: web, nodes: [node1]}
  - expect: {service: web, status: [192.0.2.12], ipMode: Proxy}
  - policy: installed
  - expect: {service: web, status: [192.0.2.11], ipMode: Proxy}

  - nodeDown: node2
  - annotate: {service: web, annotations: {svclb-policy/data-plane: klipper}}
  - expect: {service: web, dataPlane: proxy, rolled: false}
  - nodeUp: node2
  - expect: {service: web, dataPlane: klipper}
