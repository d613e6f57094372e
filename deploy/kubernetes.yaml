# The API and the workers. Bring your own PostgreSQL and Temporal, and first make the Secret `shiftboss` and the
# ConfigMap `shiftboss-config`, as docs/deploy.md shows.
apiVersion: v1
kind: ConfigMap
metadata:
  name: shiftboss-environment
data:
  ENGINE_ADDRESS: temporal-frontend.temporal:7233
  ENGINE_UI: http://127.0.0.1:8233 # as through `kubectl port-forward`
  INTERNAL_URL: http://shiftboss:8080
  # Bubblewrap does not work in a restricted pod. So an agent can read all that its worker can, the Secret included.
  SHIFTBOSS_SANDBOX: none
---
# The data folder. Its storage class must have a working flock, as NFSv4 has, and let user 10001 write.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: shiftboss-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 100Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: shiftboss
spec:
  selector: { app: shiftboss-api }
  ports: [{ name: http, port: 8080, targetPort: http }]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shiftboss-api
spec:
  replicas: 2
  selector:
    matchLabels: { app: shiftboss-api }
  template:
    metadata:
      labels: { app: shiftboss-api }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8080" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # the Service would add SHIFTBOSS_ variables of its own
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: api
          image: shiftboss:0.1.0
          args: [shiftboss, serve, --host, 0.0.0.0, --port, "8080"]
          ports: [{ name: http, containerPort: 8080 }]
          envFrom:
            - configMapRef: { name: shiftboss-environment }
            - secretRef: { name: shiftboss }
          volumeMounts:
            - { name: config, mountPath: /etc/shiftboss, readOnly: true }
            - { name: data, mountPath: /var/lib/shiftboss/data }
          startupProbe: # leaves five minutes for a migration
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe: # with no engine or no worker, running agents still need the API
            httpGet: { path: "/ready?only=store", port: http }
            timeoutSeconds: 5
          lifecycle:
            preStop: # serves on until the Service has stopped sending to this pod
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: 250m, memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
      volumes:
        - { name: config, configMap: { name: shiftboss-config } }
        - { name: data, persistentVolumeClaim: { claimName: shiftboss-data } }
---
# A StatefulSet, because each worker needs a name and a folder that last. Nothing calls a worker, so it has no Service.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: shiftboss-worker
spec:
  replicas: 2
  serviceName: shiftboss-worker
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: shiftboss-worker }
  template:
    metadata:
      labels: { app: shiftboss-worker }
    spec:
      terminationGracePeriodSeconds: 3600 # the longest that a drain may take
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: worker
          image: shiftboss:0.1.0
          args: [shiftboss, worker]
          env:
            - { name: SHIFTBOSS_WORKER_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: SHIFTBOSS_WORK, value: /var/lib/shiftboss/worker }
          envFrom:
            - configMapRef: { name: shiftboss-environment }
            - secretRef: { name: shiftboss }
          volumeMounts:
            - { name: config, mountPath: /etc/shiftboss, readOnly: true }
            - { name: data, mountPath: /var/lib/shiftboss/data }
            - { name: work, mountPath: /var/lib/shiftboss/worker }
          startupProbe: # a live worker touches its lock every few seconds
            exec: { command: [sh, -c, 'find "$SHIFTBOSS_WORK/lock" -mmin -1 | grep -q .'] }
            timeoutSeconds: 5
            failureThreshold: 30
            terminationGracePeriodSeconds: 30
          livenessProbe:
            exec: { command: [sh, -c, 'find "$SHIFTBOSS_WORK/lock" -mmin -1 | grep -q .'] }
            timeoutSeconds: 5
            failureThreshold: 12
            terminationGracePeriodSeconds: 30 # a worker that hangs cannot drain
          lifecycle:
            preStop: # agents end with their container
              exec: { command: [shiftboss, worker, --drain] }
          resources:
            requests: { cpu: "2", memory: 4Gi } # mostly for the agents and their checks
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
      volumes:
        - { name: config, configMap: { name: shiftboss-config } }
        - { name: data, persistentVolumeClaim: { claimName: shiftboss-data } }
  volumeClaimTemplates:
    - metadata: { name: work }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 50Gi }
