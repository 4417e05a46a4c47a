name: narfs
description: Install narfs, and give later steps the tools of a lock file without downloading them first
branding:
  icon: download-cloud
  color: blue

inputs:
  env:
    description: A file that `narfs run --env` takes, such as narfs.lock. Without it, narfs is only installed.
    default: ""
  bundle-name:
    description: A name that keeps the bundles of a matrix's jobs apart.
    default: ""
  version:
    description: The release to install. The default is the version of the Action itself.
    default: ""
  sha256:
    description: The checksum that the tarball must have. The default comes from the release's SHA256SUMS.
    default: ""
  download-url:
    description: The URL of a folder with the tarball and SHA256SUMS. The default is the release on GitHub.
    default: ""

runs:
  using: composite
  steps:
    - id: install
      shell: bash
      run: exec /bin/bash "$GITHUB_ACTION_PATH/packaging/action" install
      env:
        ACTION_REPOSITORY: ${{ github.action_repository }}
        INPUT_ENV: ${{ inputs.env }}
        INPUT_BUNDLE_NAME: ${{ inputs.bundle-name }}
        INPUT_VERSION: ${{ inputs.version }}
        INPUT_SHA256: ${{ inputs.sha256 }}
        INPUT_DOWNLOAD_URL: ${{ inputs.download-url }}
    - id: restore
      if: inputs.env != ''
      uses: actions/cache/restore@v6
      with:
        path: ${{ runner.temp }}/narfs/job.bundle
        key: ${{ steps.install.outputs.key }}
        # The bundle of an older lock file still tells narfs what to fetch ahead.
        restore-keys: ${{ steps.install.outputs.key-prefix }}
    - if: inputs.env != ''
      shell: bash
      run: exec /bin/bash "$GITHUB_ACTION_PATH/packaging/action" start
      env:
        INPUT_ENV: ${{ inputs.env }}
        BUNDLE_IS_CURRENT: ${{ steps.restore.outputs.cache-hit }}
