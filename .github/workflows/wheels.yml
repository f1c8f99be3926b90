name: wheels
on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:
permissions:
  contents: read

jobs:
  wheel:
    strategy:
      matrix:
        include:
          - runner: ubuntu-24.04
            peers: astra-toolbox
          - runner: ubuntu-24.04-arm # ASTRA has no wheel for it
            ignored: --ignore tests/engine/test_projector.py --ignore tests/runtime/read/test_named_geometry.py
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # pyproject.toml has it install nvcc, build the GPU libraries too, and run tests/check_wheel.py.
      - run: pipx run cibuildwheel==4.4.0 --output-dir dist
      - name: Run the tests on the wheel
        run: |
          pip install torch --index-url https://download.pytorch.org/whl/cpu
          pip install "$(echo dist/*.whl)[train,cluster]" pytest hypothesis ${{ matrix.peers }}
          pytest --ignore tests/engine/gpu ${{ matrix.ignored }}
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.runner }}
          path: dist/*.whl

  sdist:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - run: pipx run build --sdist
      - run: python3 tests/check_sdist.py dist/*.tar.gz
      - uses: actions/upload-artifact@v4
        with:
          name: sdist
          path: dist/*.tar.gz
