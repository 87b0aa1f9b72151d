# A leader and three replicas. This file is checked against the API's schema, but has not been
# applied to a cluster. Set the image and the source, and make the keys first:
#
#   ssh-keygen -t ed25519 -N '' -f host_key
#   kubectl create secret generic vrpd-keys --from-file=host_key --from-file=routers.pub
apiVersion: v1
kind: ConfigMap
metadata:
  name: vrpd-leader
data:
  vrpd.toml: |
    [[source]]
    from = "https://validator.example.net/json"

    [rtr]
    notify-interval = "0s"

    [[listen]]
    transport = "tcp"
    address = "[::]:8282"

    [status]
    http = "[::]:9847"
---
# The volume keeps the session IDs and serials, so a restart of the leader costs routers nothing.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: vrpd-leader
spec:
  serviceName: vrpd-leader
  replicas: 1
  selector:
    matchLabels: { app: vrpd-leader }
  template:
    metadata:
      labels: { app: vrpd-leader }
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
            periodSeconds: 2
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
          configMap: { name: vrpd-leader }
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 2Gi }
---
# Replicas must also hear of a table that the leader has withdrawn.
apiVersion: v1
kind: Service
metadata:
  name: vrpd-leader
spec:
  selector: { app: vrpd-leader }
  publishNotReadyAddresses: true
  ports:
    - { name: rtr, port: 8282, targetPort: rtr }
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: vrpd
data:
  vrpd.toml: |
    [[source]]
    name = "leader"
    from = "tcp://vrpd-leader:8282"

    [[view]]
    name = "default"
    replica = true

    [rtr]
    retry = "5s"

    [[listen]]
    transport = "ssh"
    address = "[::]:8322"
    host-keys = ["/etc/vrpd-keys/host_key"]
    authorized-keys = "/etc/vrpd-keys/routers.pub"

    [status]
    http = "[::]:9847"
---
# With its volume, a replica that restarts can serve while the leader is away.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: vrpd
spec:
  serviceName: vrpd
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: vrpd }
  template:
    metadata:
      labels: { app: vrpd }
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 90
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: vrpd }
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
            - { name: rtr, containerPort: 8322 }
            - { name: status, containerPort: 9847 }
          startupProbe:
            httpGet: { path: /healthz, port: status }
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: { path: /healthz, port: status }
          readinessProbe:
            httpGet: { path: /readyz, port: status }
            periodSeconds: 2
          lifecycle:
            preStop:
              exec:
                command: [vrpd, drain, --over, 60s, --wait]
          resources:
            requests: { cpu: 100m, memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/vrpd, readOnly: true }
            - { name: state, mountPath: /var/lib/vrpd }
            - { name: keys, mountPath: /etc/vrpd-keys, readOnly: true }
      volumes:
        - name: config
          configMap: { name: vrpd }
        - name: keys
          secret: { secretName: vrpd-keys, defaultMode: 288 }   # 0440
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 2Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: vrpd
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: vrpd }
---
# With the local policy, a replica sees each router's own address.
apiVersion: v1
kind: Service
metadata:
  name: vrpd
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector: { app: vrpd }
  ports:
    - { name: rtr, port: 8322, targetPort: rtr }
