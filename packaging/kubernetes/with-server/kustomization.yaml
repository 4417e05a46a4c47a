# `kubectl apply -k` on this folder installs the driver, and a cache server that all nodes fetch from.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: narfs
resources: [../driver, server.yaml]
images:
  # Name the same image as in ../driver.
  - { name: narfs, newName: registry.example.org/narfs, newTag: 0.1.0 }
configMapGenerator:
  - { name: narfs, behavior: replace, files: [config.toml=nodes.toml] }
  - { name: narfs-server, files: [config.toml=server.toml] }
