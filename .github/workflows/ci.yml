# Not run by the project: it has only run .ci/run itself, on its own machine.
name: CI

on: [push, pull_request]

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Install the system libraries of Gmsh and OpenGL
        run: |
          sudo apt-get update
          sudo apt-get install --yes --no-install-recommends libegl1 libgl1 libgl1-mesa-dri \
            libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1
      - run: .ci/run
