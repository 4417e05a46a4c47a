# `kubectl apply -k` on this folder gives every node a lazy store, as the CSI driver `narfs`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: narfs
resources: [driver.yaml]
images:
  # Name the image that you have built from ../Containerfile.
  - { name: narfs, newName: registry.example.org/narfs, newTag: 0.1.0 }
configMapGenerator:
  # A change to the file starts a rolling upgrade, which running pods do not notice.
  - { name: narfs, files: [config.toml] }
