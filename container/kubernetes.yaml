# One replica with its SQLite store. docs/reference/container.md says how to make the secret and apply this.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: opfd
spec:
  replicas: 1 # more need OPFD_DATABASE_URL
  strategy: { type: Recreate } # Keep this with any number of replicas: two releases must not share a store.
  selector:
    matchLabels: { app.kubernetes.io/name: opfd }
  template:
    metadata:
      labels: { app.kubernetes.io/name: opfd }
    spec:
      terminationGracePeriodSeconds: 35 # This covers preStop, OPFD_DRAIN_S and 10 s more.
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: opfd
          image: opfd # the name under which you have pushed it
          env:
            - name: OPFD_API_KEYS
              valueFrom:
                secretKeyRef: { name: opfd, key: api-keys }
          ports:
            - { name: http, containerPort: 8000 }
          startupProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            failureThreshold: 90
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          lifecycle:
            # SIGTERM closes the port, so it has to wait until the cluster has stopped sending requests to this pod.
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { cpu: "2", memory: 4Gi } # OPFD_WORKERS follows this CPU limit
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp } # PowSyBl unpacks its sparse solver here
      volumes:
        - name: tmp
          emptyDir: {}
        - name: data
          persistentVolumeClaim: { claimName: opfd }
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: opfd
spec:
  accessModes: [ReadWriteOnce] # a block device: SQLite does not work on NFS
  resources:
    requests: { storage: 10Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: opfd
spec:
  selector: { app.kubernetes.io/name: opfd }
  ports:
    - { name: http, port: 8000, targetPort: http }
