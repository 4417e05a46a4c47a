# This pod gets the node's lazy store, and passes the Pod Security level `restricted`.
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
      command: [/nix/store/HASH-jq/bin/jq, -n, 6 * 7]
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: { drop: [ALL] }
      volumeMounts:
        - { name: nix, mountPath: /nix/store }
  volumes:
    - name: nix
      csi: { driver: narfs }
