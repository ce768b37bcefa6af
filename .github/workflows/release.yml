name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  test:
    uses: ./.github/workflows/test.yml

  # Each program must carry the very module that was published, so it is built once.
  module:
    needs: test
    runs-on: ubuntu-24.04
    permissions:
      contents: read
      packages: write
    outputs:
      registry: ${{ steps.push.outputs.registry }}
    steps:
      - uses: actions/checkout@v4
      - name: Check that the tag is the version
        run: grep -qxF "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
      - name: Install Rust
        run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
          rustup toolchain install "$version" --profile minimal --target wasm32-unknown-unknown
          rustup default "$version"
      - name: Push the policy
        id: push
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          registry=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}
          echo "registry=$registry" >>"$GITHUB_OUTPUT"
          echo "$GH_TOKEN" | docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin
          make metadata REGISTRY="$registry"
          make --silent push REGISTRY="$registry" >reference.txt
      - uses: actions/upload-artifact@v4
        with:
          name: module
          path: |
            annotated-policy.wasm
            artifacthub-pkg.yml
            deploy/*.yaml
            reference.txt

  # Every svclb carries all three, so that a laptop can set up a Raspberry Pi.
  nodes:
    needs: test
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - name: Install Rust and the cross compilers
        run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
          rustup toolchain install "$version" --profile minimal --target aarch64-unknown-linux-gnu,armv7-unknown-linux-gnueabihf
          rustup default "$version"
          sudo apt-get update
          sudo apt-get install -y gcc-aarch64-linux-gnu gcc-arm-linux-gnueabihf qemu-user-static
      - name: Build each, and check that it starts
        run: |
          scripts/build-node
          scripts/build-node aarch64-unknown-linux-gnu
          scripts/build-node armv7-unknown-linux-gnueabihf
          target/release/svclb-node-amd64 --version
          qemu-aarch64-static target/release/svclb-node-arm64 --version
          qemu-arm-static target/release/svclb-node-armv7 --version
      - uses: actions/upload-artifact@v4
        with:
          name: nodes
          path: target/release/svclb-node-a*

  program:
    needs: [module, nodes]
    strategy:
      matrix:
        include:
          - { runner: ubuntu-24.04, target: x86_64-unknown-linux-musl }
          - { runner: ubuntu-24.04-arm, target: aarch64-unknown-linux-musl }
          - { runner: macos-15, target: aarch64-apple-darwin }
          - { runner: macos-15-intel, target: x86_64-apple-darwin }
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          name: module
      - uses: actions/download-artifact@v4
        with:
          name: nodes
          path: nodes
      - name: Install Rust
        run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
          rustup toolchain install "$version" --profile minimal --target ${{ matrix.target }}
          rustup default "$version"
      - name: Install musl, for a static program
        if: runner.os == 'Linux'
        run: |
          sudo apt-get update && sudo apt-get install -y musl-tools
          echo TARGET_CC=musl-gcc >>"$GITHUB_ENV"
      - run: scripts/dist annotated-policy.wasm ${{ matrix.target }}
        env:
          SVCLB_NODES: ${{ github.workspace }}/nodes
          SVCLB_REGISTRY: ${{ needs.module.outputs.registry }}
      - name: Check that it runs the module
        run: target/${{ matrix.target }}/dist/svclb plan --module annotated-policy.wasm examples/cluster.yaml
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: dist/*

  release:
    needs: program
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          merge-multiple: true
      - name: Publish the release
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          gh release create "$GITHUB_REF_NAME" --notes "The policy: $(tail -n 1 reference.txt)" \
            svclb-* annotated-policy.wasm artifacthub-pkg.yml deploy/*.yaml
