# Untested: this file has not been applied to a cluster. Set the image and the source first.
apiVersion: v1
kind: ConfigMap
metadata:
  name: vrpd
data:
  vrpd.toml: |
    [[source]]
    from = "https://validator.example.net/json"

    [[listen]]
    transport = "tcp"
    address = "[::]:8282"

    [status]
    http = "[::]:9847"
---
# The volume keeps each replica's session IDs, serials and host keys across restarts.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: vrpd
spec:
  serviceName: vrpd
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: vrpd }
  template:
    metadata:
      labels: { app: vrpd }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10323
        runAsGroup: 10323
        fsGroup: 10323
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: vrpd
          image: vrpd:0.1.0
          ports:
            - { name: rtr, containerPort: 8282 }
            - { name: status, containerPort: 9847 }
          startupProbe:
            httpGet: { path: /healthz, port: status }
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: { path: /healthz, port: status }
          readinessProbe:
            httpGet: { path: /readyz, port: status }
          resources:
            requests: { cpu: 100m, memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/vrpd, readOnly: true }
            - { name: state, mountPath: /var/lib/vrpd }
      volumes:
        - name: config
          configMap: { name: vrpd }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 2Gi }
---
# Replicas have their own session IDs: a router that changes replica loads the whole table.
apiVersion: v1
kind: Service
metadata:
  name: vrpd
spec:
  selector: { app: vrpd }
  sessionAffinity: ClientIP
  ports:
    - { name: rtr, port: 323, targetPort: rtr }
