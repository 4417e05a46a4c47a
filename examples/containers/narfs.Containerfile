# This image holds only the static narfs, for daemonset.yaml. Build it from the unpacked tarball:
#
#   tar -xzf narfs-VERSION-ARCH-linux.tar.gz
#   podman build --file narfs.Containerfile --tag REGISTRY/narfs:VERSION narfs-VERSION-ARCH-linux
FROM scratch
COPY bin/narfs /bin/narfs
ENTRYPOINT ["/bin/narfs"]
