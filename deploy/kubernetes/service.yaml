# Only for Prometheus to find the pods by, also while they restore. Events and deliveries go through Kafka.
apiVersion: v1
kind: Service
metadata:
  name: prebunk-scheduler
  labels:
    app.kubernetes.io/name: prebunk-scheduler
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: prebunk-scheduler
  ports:
    - {name: http, port: 9788, targetPort: http}
