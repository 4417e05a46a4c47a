# This pod needs no driver: its image has narfs, which unpacks each package when it is first used.
apiVersion: v1
kind: Pod
metadata:
  name: job
spec:
  restartPolicy: Never
  securityContext:
    runAsNonRoot: true
    runAsUser: 1000
    seccompProfile: { type: RuntimeDefault }
  containers:
    - name: job
      image: IMAGE
      command: [narfs, run, --path, /nix/store/HASH-jq, --, jq, -n, 6 * 7]
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: { drop: [ALL] }
      volumeMounts:
        - { name: nix, mountPath: /nix }
  volumes:
    - name: nix
      emptyDir: {}
