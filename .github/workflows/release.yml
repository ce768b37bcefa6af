name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  test:
    uses: ./.github/workflows/test.yml

  release:
    needs: test
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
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
        run: |
          registry=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}
          echo "$GH_TOKEN" | docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin
          make metadata REGISTRY="$registry"
          make --silent push REGISTRY="$registry" >reference.txt
      - name: Publish the release
        run: gh release create "$GITHUB_REF_NAME" annotated-policy.wasm artifacthub-pkg.yml --notes "$(tail -n 1 reference.txt)"
