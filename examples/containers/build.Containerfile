# BASE has narfs and a shell. The tools of narfs.lock stay in the build cache, and out of the image.
ARG BASE
FROM $BASE
WORKDIR /src
COPY narfs.lock Makefile ./
RUN --mount=type=cache,target=/nix narfs run --env narfs.lock -- make
