name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    # Debian 12, which .ci/run installs from, with Python 3.13 beside Debian's 3.11.
    # The tests of the pod need root and a mount namespace.
    container:
      image: python:3.13-bookworm
      options: --init --cap-add SYS_ADMIN --security-opt apparmor=unconfined
    env:
      PYTHON: /usr/bin/python3.11
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # The upgrade tests unpack the released commits.
          persist-credentials: false
      - uses: actions/setup-go@v5
        with:
          go-version: stable
          cache: false
      - uses: mamba-org/setup-micromamba@v2 # For etcd and Kubernetes.
        with:
          init-shell: none
          generate-run-shell: false
          micromamba-binary-path: /usr/local/bin/micromamba
      - name: Let git read a checkout that another user owns
        run: |
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
          git config --global --add safe.directory "$GITHUB_WORKSPACE/.git"
      - run: .ci/run

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: scripts/build-image
