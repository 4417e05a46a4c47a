apiVersion: v1
kind: Service
metadata:
  name: narfs-server
spec:
  selector: { app: narfs-server }
  ports: [{ name: http, port: 8080 }]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: narfs-server
spec:
  selector:
    matchLabels: { app: narfs-server }
  template:
    metadata:
      labels: { app: narfs-server }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8080" }
    spec:
      nodeSelector: { kubernetes.io/os: linux }
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: narfs
          image: narfs
          # narfs refuses a cache folder that all users can write to, as an emptyDir itself is.
          args: [serve, --http=0.0.0.0:8080, --config=/etc/narfs/config.toml, --cache-dir=/var/tmp/narfs]
          envFrom:
            - secretRef: { name: narfs-server, optional: true }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            readOnlyRootFilesystem: true
          ports:
            - { name: http, containerPort: 8080 }
          readinessProbe:
            httpGet: { port: http, path: /health }
            periodSeconds: 2
          livenessProbe:
            httpGet: { port: http, path: /health }
            timeoutSeconds: 5
            failureThreshold: 6
          # Nodes go on sending requests until they have heard that this pod is ending.
          lifecycle:
            preStop: { sleep: { seconds: 5 } }
          resources:
            requests: { cpu: 500m, memory: 512Mi }
          volumeMounts:
            - { name: disk, mountPath: /var/tmp }
            - { name: config, mountPath: /etc/narfs, readOnly: true }
            - { name: credentials, mountPath: /etc/narfs-credentials, readOnly: true }
      volumes:
        - name: disk
          emptyDir: {}
        - name: config
          configMap: { name: narfs-server }
        - name: credentials
          secret: { secretName: narfs-server, optional: true }
