version: 1
description: Deleting the policy loses no path. With harden on, go by way of the klipper data plane.
cluster:
  nodes:
    - {name: node1, internalIPs: [192.0.2.11]}
    - {name: node2, internalIPs: [192.0.2.12]}
settings: {ipMode: Proxy}
steps:
  - apply: {apiVersion: v1, kind: Service, metadata: {name: web}, spec: {type: LoadBalancer, ports: [{port: 80}]}}
  - endpoints: {service: web, nodes: [node1]}
  - policy: removed
  - restartK3s
  - expect: &back-on-klipper
      service: web
      privileged: true
      pods: {node1: Ready, node2: Ready}
      ipMode: VIP
      paths: [{address: 127.0.0.1, port: 80, outcome: served}]

  # What goes wrong with harden: klipper-lb cannot run without root.
  - settings: {harden: true}
  - policy: installed
  - touchDaemonSets
  - policy: removed
  - restartK3s
  - expect: {service: web, pods: {node1: Failing, node2: Ready}}

  # The right way, which also repairs that.
  - settings: {dataPlane: klipper, allowedDataPlanes: [klipper]}
  - policy: installed
  - touchDaemonSets
  - policy: removed
  - restartK3s
  - expect: *back-on-klipper
