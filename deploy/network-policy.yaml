# Lets clients into the svclb pods where kube-system admits only its own pods, as under RKE2's CIS
# profile and k3s's hardening guide. It is not in kustomization.yaml: it also opens the ways in that
# such a cluster has closed so far, and with `stats` the statistics port to every pod.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: svclb-policy-allow-clients
  # k3s's --servicelb-namespace.
  namespace: kube-system
spec:
  podSelector:
    matchExpressions:
      - {key: svclb-policy/data-plane, operator: Exists}
  policyTypes: [Ingress]
  # Each Service's source ranges are enforced in its pod.
  ingress:
    - {}
