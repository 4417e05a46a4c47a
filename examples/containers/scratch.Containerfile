# BASE has narfs and a shell. The image gets the packages of narfs.lock, and nothing else.
ARG BASE
FROM $BASE AS packages
COPY narfs.lock /
RUN narfs unpack --to /out --env /narfs.lock

FROM scratch
COPY --from=packages /out/nix/store /nix/store
