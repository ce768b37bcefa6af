# A backend that says who it saw, made of an image that the policy needs anyway, and its Service.
apiVersion: v1
kind: ConfigMap
metadata: {name: backend}
data:
  nginx.conf: |
    pid /tmp/nginx.pid;
    events {}
    stream {
      server { listen 8080; return "tcp $remote_addr\n"; }
      server { listen 8080 udp; return "udp $remote_addr\n"; }
      server { listen 8081 proxy_protocol; return "header $remote_addr $proxy_protocol_addr\n"; }
    }
---
apiVersion: v1
kind: Pod
metadata:
  name: backend
  labels: {app: backend}
spec:
  automountServiceAccountToken: false
  terminationGracePeriodSeconds: 1
  securityContext:
    runAsNonRoot: true
    runAsUser: 101
    seccompProfile: {type: RuntimeDefault}
  volumes:
    - {name: config, configMap: {name: backend}}
  containers:
    - name: nginx
      image: nginxinc/nginx-unprivileged:1.30-alpine-slim
      readinessProbe: {tcpSocket: {port: 8080}, periodSeconds: 1}
      volumeMounts:
        - {name: config, mountPath: /etc/nginx}
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata: {name: web}
spec:
  type: LoadBalancer
  allocateLoadBalancerNodePorts: false
  selector: {app: backend}
  ports:
    - {name: tcp, port: 28080, targetPort: 8080}
    - {name: udp, port: 28080, targetPort: 8080, protocol: UDP}
    - {name: header, port: 28081, targetPort: 8081}
