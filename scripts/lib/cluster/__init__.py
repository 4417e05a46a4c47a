"""This package runs a one-node Kubernetes cluster, and checks narfs on it."""
