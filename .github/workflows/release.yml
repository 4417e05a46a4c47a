name: Release

on:
  push:
    tags: ["v[0-9]*"]

permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      # The Action downloads the release that Cargo.toml names.
      - name: Check that the tag is the version
        run: grep -xF "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
      - name: Open user namespaces
        run: sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - name: Build the tarball and the .deb
        run: |
          tarball=$(packaging/build-tarball dist)
          echo "NARFS_TARBALL=$tarball" >>"$GITHUB_ENV"
          # A binary that is linked with this runner's glibc would not run on Debian 12.
          tar -xf "$tarball" -C "$RUNNER_TEMP" --strip-components=1
          packaging/build-deb dist "$RUNNER_TEMP/bin/narfs"
      # The corpus of the full check is made of x86-64 programs.
      - if: runner.arch == 'X64'
        run: scripts/checks/check-release static
      - if: runner.arch != 'X64'
        run: scripts/demo "$RUNNER_TEMP/bin/narfs"
      - uses: actions/upload-artifact@v7
        with:
          name: ${{ matrix.runner }}
          path: dist/narfs*
          if-no-files-found: error

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v8
        with:
          merge-multiple: true
      - run: sha256sum narfs* >SHA256SUMS
      - name: Draft the release
        run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --generate-notes narfs* SHA256SUMS
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
