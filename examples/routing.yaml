apiVersion: v1
kind: Service
metadata:
  name: edge
  namespace: shop
  annotations:
    svclb-policy/http-ports: "80"
    svclb-policy/routes: |
      /shop = web:8080
      /api = api
spec:
  type: LoadBalancer
  allocateLoadBalancerNodePorts: false
  selector: {app: frontend}
  ports:
    - {name: http, port: 80}
    - {name: https, port: 443}
---
apiVersion: v1
kind: Service
metadata: {name: web, namespace: shop}
spec:
  selector: {app: web}
  ports: [{port: 8080}]
---
apiVersion: v1
kind: Service
metadata: {name: api, namespace: shop}
spec:
  clusterIP: None
  selector: {app: api}
  ports: [{port: 80}]
---
apiVersion: v1
kind: Service
metadata: {name: postgres, namespace: shop}
spec:
  type: LoadBalancer
  loadBalancerSourceRanges: [198.51.100.0/24]
  selector: {app: postgres}
  ports: [{port: 5432}]
