name: Finish narfs
description: Write narfs's summary to the job's page, unmount the store, and save the job's bundle

inputs:
  save:
    description: Whether to save a bundle. A job that failed may have read only a part of its tools.
    default: ${{ job.status == 'success' }}

runs:
  using: composite
  steps:
    - id: finish
      shell: bash
      # The bash on PATH may come from the store, and would keep the mount busy.
      run: exec /bin/bash "$GITHUB_ACTION_PATH/../packaging/action" finish
      env:
        INPUT_SAVE: ${{ inputs.save }}
    - if: steps.finish.outputs.key != ''
      uses: actions/cache/save@v6
      with:
        path: ${{ runner.temp }}/narfs/job.bundle
        key: ${{ steps.finish.outputs.key }}
