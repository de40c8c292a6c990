# All state is in Kafka, so pods need neither a stable name nor a disk of their own.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: prebunk-scheduler
  labels: &labels
    app.kubernetes.io/name: prebunk-scheduler
spec:
  replicas: 4 # One for each of `shards` in prebunk.toml. Any more stand by.
  selector:
    matchLabels: *labels
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # They would be PREBUNK_* variables.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      initContainers:
        # Numba reads a cache only if it can also write there, and the image's file system is read-only.
        - name: copy-kernels
          image: prebunk-scheduler
          command: [cp, -R, /var/cache/prebunk/kernels, /cache/]
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /cache}
      containers:
        - name: scheduler
          image: prebunk-scheduler
          env:
            - {name: PREBUNK_CONFIG, value: /etc/prebunk/prebunk.toml}
          envFrom:
            - secretRef: {name: prebunk-scheduler, optional: true}
          ports:
            - {name: http, containerPort: 9788}
          # /healthz answers while a large graph loads, so this only has to cover Python's imports.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: # Size these by docs/performance.md.
            requests: {cpu: "2", memory: 2Gi}
            limits: {memory: 4Gi}
          securityContext: *confined
          volumeMounts:
            - {name: config, mountPath: /etc/prebunk, readOnly: true}
            - {name: data, mountPath: /data, readOnly: true}
            - {name: cache, mountPath: /var/cache/prebunk}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: prebunk-scheduler}
        - name: data # Yours to provide: it holds the graph, and every pod mounts it.
          persistentVolumeClaim: {claimName: prebunk-data, readOnly: true}
        - {name: cache, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
