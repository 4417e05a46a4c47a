name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: mamba-org/setup-micromamba@v2
      - name: Open user namespaces
        run: sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      - run: rustup toolchain install 1.95 --component clippy,rustfmt && rustup default 1.95
      # With CI=true, a missing linter is a failure.
      - run: scripts/setup && scripts/lint
      # The public test data is not in this repository, so the tests that read it must be left out.
      - run: env -u CI scripts/test

  action:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: packaging/build-tarball dist
      - name: Make a store with one tool, and its lock file
        run: |
          tar -xf dist/*.tar.gz -C "$RUNNER_TEMP" --strip-components=1
          printf '#!/bin/sh\necho hello\n' | install -D /dev/stdin greeter/bin/greet
          store=file://$RUNNER_TEMP/store
          path=$("$RUNNER_TEMP/bin/narfs" add greeter --store "$store" --cache-dir "$RUNNER_TEMP/add")
          jq -n --arg path "$path" '[{outputs: {out: $path}}]' >tools.json
          echo "NARFS_STORE=$store" >>"$GITHUB_ENV"
      - uses: ./
        with:
          env: tools.json
          download-url: file://${{ github.workspace }}/dist
      - run: test "$(greet)" = hello
      - uses: ./finish
        if: always()
