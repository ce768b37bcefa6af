# Pulls the default images onto every node, for installing without `svclb install`. A rollout deletes
# a node's svclb pod before it pulls the next one's image, so a failing pull would keep that node out.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: prepull-svclb-policy
  namespace: default
spec:
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: prepull-svclb-policy
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 1
      nodeSelector:
        kubernetes.io/os: linux
      # A Service can let its svclb pods tolerate any taint.
      tolerations:
        - operator: Exists
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: haproxy
          image: haproxy:3.2-alpine
          command: [sleep, "86400"]
          securityContext: &restricted
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
        - name: nginx
          image: nginxinc/nginx-unprivileged:1.30-alpine-slim
          command: [sleep, "86400"]
          securityContext: *restricted
        - name: pause
          image: rancher/mirrored-pause:3.10.2
          securityContext: *restricted
