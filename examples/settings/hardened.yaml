harden: true
ipMode: Proxy
resources:
  requests: {cpu: 10m, memory: 16Mi}
