# Where `make push` publishes the policy, and where `make install` has the cluster pull it from.
REGISTRY ?= localhost:5000

# The last release, for `make semver`.
RELEASED ?= f0b2acd

TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
WASM_DIR := $(TARGET_DIR)/wasm32-unknown-unknown/wasm
SVCLB := $(TARGET_DIR)/release/svclb
XTASK := $(TARGET_DIR)/release/xtask
CARGO_WASM := scripts/cargo-wasm rustc --locked --lib --crate-type cdylib --profile wasm

# What Cargo builds for a goal. The module alone needs no wasmtime, and the demo no registry client.
PACKAGES := --package xtask
all demo e2e-tests install cluster-test push: PACKAGES := --package xtask --package svclb-harness
# The demo's input is small, so it does not wait for our own crates to be optimised either.
demo: QUICKLY := --no-default-features --config profile.release.opt-level=0 \
  --config profile.release.package.svclb-harness.opt-level=0
# --examples makes Cargo choose the features that the tests and benchmarks will need.
EVERYTHING := --workspace --all-features --bins --examples
test: PACKAGES := $(EVERYTHING)

.PHONY: all native node demo test e2e-tests cluster-test bench fuzz search semver lint fmt metadata dist push install clean FORCE

all: annotated-policy.wasm node

# Cargo knows what is out of date, so it is always asked.
policy.wasm: FORCE
	$(CARGO_WASM) --package svclb-policy
	@cmp -s $(WASM_DIR)/svclb_policy.wasm $@ || cp $(WASM_DIR)/svclb_policy.wasm $@

native:
	cargo build --locked --release $(PACKAGES) $(QUICKLY)

# The static svclb-node that `svclb network` gives to nodes like this machine.
node:
	scripts/build-node

annotated-policy.wasm: policy.wasm native
	$(XTASK) annotate policy.wasm $@

demo: DEMO := --settings examples/settings/pool.yaml --module annotated-policy.wasm
demo: annotated-policy.wasm
	@printf '\n== What the policy does to one Service: it gets an address, and its pods go ==\n\n'
	$(SVCLB) mutate --diff examples/web.yaml $(DEMO)
	@printf '\n== What it would do to a cluster at home ==\n\n'
	$(SVCLB) plan examples/home.yaml $(DEMO)

test: annotated-policy.wasm
	scripts/install-test-programs
	cargo test --locked --release --workspace --all-features

e2e-tests: annotated-policy.wasm
	scripts/e2e-tests $(SVCLB) annotated-policy.wasm

# Changes the cluster that kubectl points at, after asking.
cluster-test: native
	tests/cluster/run $(SVCLB) $(REGISTRY)

# `make bench BENCH=admission` runs one of admission, node, plan and proxy.
bench: export SVCLB_NODE = $(abspath $(TARGET_DIR))/$(shell rustc --print host-tuple)/node/svclb-node
bench: annotated-policy.wasm node
	scripts/install-test-programs bench
	cargo build --locked --profile dist $(EVERYTHING)
	cargo bench --locked --profile dist --workspace --all-features --no-fail-fast --bench '$(or $(BENCH),*)'

fuzz:
	scripts/fuzz $(or $(SECONDS),180) $(TARGETS)

# The allocator's exhaustive search, with a larger bound than `make test` gives it.
search:
	SEARCH_ACTIONS=$(or $(ACTIONS),2) SEARCH_LAG=$(or $(LAG),4) cargo test --locked --release \
	  --workspace --all-features --lib every_interleaving -- --nocapture

# Fails if a program that was written against the last release would no longer compile.
semver:
	scripts/semver $(RELEASED)

# The last line fails if fuzz/Cargo.lock is out of date.
lint:
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-features --all-targets -- -D warnings
	cargo tree --locked --manifest-path fuzz/Cargo.toml --depth 0

fmt:
	cargo fmt --all

metadata: native
	$(XTASK) metadata --registry $(REGISTRY) --now $$(date -u +%Y-%m-%dT%H:%M:%SZ)

# One archive in dist/, whose svclb carries the module and the nodes' programs.
# TARGET is another platform than this one.
# With PUBLISHED_TO, its `svclb install` takes the module from that registry unless told otherwise.
dist: annotated-policy.wasm node
	SVCLB_REGISTRY=$(PUBLISHED_TO) scripts/dist annotated-policy.wasm $(TARGET)

push: annotated-policy.wasm
	$(SVCLB) push --module annotated-policy.wasm --registry $(REGISTRY)

install: native
	SVCLB=$(SVCLB) deploy/install $(REGISTRY)

clean:
	cargo clean
	rm -rf policy.wasm annotated-policy.wasm dist
