apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: prebunk-scheduler
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: prebunk-scheduler
