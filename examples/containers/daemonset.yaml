# This DaemonSet mounts the store at /run/narfs/store on every node. It has NOT BEEN RUN on a cluster.
# Build its image with narfs.Containerfile, and put the image's name below.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: narfs
  namespace: kube-system
spec:
  selector:
    matchLabels: { app: narfs }
  # Running pods lose the store when narfs's pod is replaced, so drain a node before you delete it.
  updateStrategy: { type: OnDelete }
  template:
    metadata:
      labels: { app: narfs }
    spec:
      nodeSelector: { kubernetes.io/os: linux }
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      initContainers:
        - name: mount-point
          image: busybox:1.37
          # mkdir may fail on a dead mount, which narfs then clears.
          command: [sh, -c, "mkdir -p /run/narfs/store || true"]
          volumeMounts:
            - { name: run, mountPath: /run/narfs }
      containers:
        - name: narfs
          image: REGISTRY/narfs:VERSION
          args: [mount, /run/narfs/store, --allow-other]
          # With no NARFS_STORE and NARFS_TRUSTED_PUBLIC_KEYS, narfs fetches from cache.nixos.org.
          env:
            - { name: NARFS_CACHE_DIR, value: /var/cache/narfs }
            - { name: NARFS_CACHE_SIZE, value: 20GiB }
          # Kubernetes lets only a privileged container share a mount with the node.
          securityContext: { privileged: true }
          # There is no liveness probe, because a restart would take the store from running pods.
          readinessProbe:
            exec:
              command: [/bin/narfs, status, /run/narfs/store]
            timeoutSeconds: 5
          # There is no memory limit, because Kubernetes may enforce it by killing the supervisor too.
          resources:
            requests: { cpu: 100m, memory: 512Mi }
          volumeMounts:
            # The volume is the parent folder, so that a dead mount cannot stop the pod from starting.
            - { name: run, mountPath: /run/narfs, mountPropagation: Bidirectional }
            - { name: cache, mountPath: /var/cache/narfs }
      volumes:
        - name: run
          hostPath: { path: /run/narfs, type: DirectoryOrCreate }
        - name: cache
          hostPath: { path: /var/cache/narfs, type: DirectoryOrCreate }
