version: 1
description: Traefik on two dual-stack nodes, from a fresh k3s through installing the policy to a reboot.
cluster:
  nodes:
    - {name: node1, internalIPs: [192.0.2.11, "2001:db8::11"]}
    - {name: node2, internalIPs: [192.0.2.12, "2001:db8::12"]}
policy: removed
steps:
  - apply:
      apiVersion: v1
      kind: Service
      metadata: {name: traefik, namespace: kube-system}
      spec:
        type: LoadBalancer
        ipFamilyPolicy: PreferDualStack
        ports: [{name: web, port: 80}, {name: websecure, port: 443}]
  - endpoints: {service: kube-system/traefik, nodes: [node1]}
  - expect: {service: kube-system/traefik, privileged: true}

  # k3s sends no update for a DaemonSet that is as it wants it, so installing touches each one.
  - policy: installed
  - restartK3s
  - expect: {service: kube-system/traefik, privileged: true}
  - touchDaemonSets
  - expect:
      service: kube-system/traefik
      rolled: true
      dataPlane: proxy
      privileged: false
      labels: {svclb-policy/data-plane: proxy}
      status: [192.0.2.11, 192.0.2.12, "2001:db8::11", "2001:db8::12"]
      ipMode: VIP
      paths:
        - {address: 192.0.2.12, port: 443, outcome: served, throughPod: false}
        - {address: "2001:db8::12", port: 443, outcome: served}
        - {address: 127.0.0.1, port: 80, outcome: served, throughPod: true}

  # After a reboot k3s is back before policy-server. Its writes wait, and the pods stay.
  - policy: down
  - restartK3s
  - expect: {service: kube-system/traefik, events: [Refused], rolled: false, privileged: false}
  - policy: installed
  - expect: {service: kube-system/traefik, events: [AppliedDaemonSet], rolled: false}
