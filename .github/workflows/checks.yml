name: checks

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "0 4 * * 1" # New releases of the dependencies can break a commit that has passed.

permissions:
  contents: read

jobs:
  checks:
    name: ${{ matrix.name }}
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: everything, python: "3.11", command: .ci/run }
          - { name: lowest dependencies, python: "3.11", command: make test-lowest }
          - { name: newest Python and dependencies, python: "3.13", command: make test test-slow }
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: ${{ matrix.command }}
