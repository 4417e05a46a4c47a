apiVersion: v1
kind: Namespace
metadata:
  name: narfs
  labels: { pod-security.kubernetes.io/enforce: privileged }
---
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: narfs
spec:
  attachRequired: false
  fsGroupPolicy: None
  volumeLifecycleModes: [Ephemeral]
  # After narfs was killed outright, this gives a pod's next container the new mount.
  requiresRepublish: true
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: narfs
spec:
  selector:
    matchLabels: { app: narfs }
  # The new pod starts beside the old one, and takes its mount over.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: { maxSurge: 10%, maxUnavailable: 0 }
  template:
    metadata:
      labels: { app: narfs }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9644" }
    spec:
      nodeSelector: { kubernetes.io/os: linux }
      tolerations: [{ operator: Exists }]
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      containers:
        - name: narfs
          image: narfs
          args:
            - mount
            - /run/narfs/store
            - --take-over
            - --csi=/var/lib/kubelet/plugins_registry/narfs.sock
            - --metrics=0.0.0.0:9644
            - --config=/etc/narfs/config.toml
            - --cache-dir=/var/cache/narfs
          env:
            - name: NARFS_NODE_NAME
              valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
            # The kubelet restarts the old container after it has handed over. This keeps it from
            # taking the mount back.
            - name: NARFS_GENERATION
              valueFrom: { fieldRef: { fieldPath: "metadata.labels['pod-template-generation']" } }
          envFrom:
            - secretRef: { name: narfs-credentials, optional: true }
          # Kubernetes lets only a privileged container share a mount with the node.
          securityContext: { privileged: true, readOnlyRootFilesystem: true }
          ports:
            - { name: metrics, containerPort: 9644 }
          # narfs answers on this port only once it serves the mount.
          readinessProbe:
            httpGet: { port: metrics, path: /metrics }
            periodSeconds: 2
            timeoutSeconds: 5
          # A restart takes the store from running pods, so it is for a narfs that has hung for good.
          livenessProbe:
            httpGet: { port: metrics, path: /metrics }
            periodSeconds: 30
            timeoutSeconds: 20
            failureThreshold: 10
          # If this pod is deleted, its replacement gets this long to take the mount over.
          lifecycle:
            preStop: { sleep: { seconds: 30 } }
          # There is no memory limit, because Kubernetes may enforce it by killing the supervisor too.
          # The requests are small, because on a full node the new pod of an upgrade would preempt a job.
          resources:
            requests: { cpu: 10m, memory: 32Mi }
          volumeMounts:
            # The volume is the parent folder, so that a dead mount cannot stop the pod from starting.
            - { name: run, mountPath: /run/narfs, mountPropagation: Bidirectional }
            - { name: pods, mountPath: /var/lib/kubelet/pods, mountPropagation: Bidirectional }
            - { name: registry, mountPath: /var/lib/kubelet/plugins_registry }
            - { name: cache, mountPath: /var/cache/narfs }
            - { name: config, mountPath: /etc/narfs, readOnly: true }
            - { name: credentials, mountPath: /etc/narfs-credentials, readOnly: true }
      volumes:
        - name: run
          hostPath: { path: /run/narfs, type: DirectoryOrCreate }
        - name: pods
          hostPath: { path: /var/lib/kubelet/pods, type: Directory }
        - name: registry
          hostPath: { path: /var/lib/kubelet/plugins_registry, type: Directory }
        - name: cache
          hostPath: { path: /var/cache/narfs, type: DirectoryOrCreate }
        - name: config
          configMap: { name: narfs }
        - name: credentials
          secret: { secretName: narfs-credentials, optional: true }
