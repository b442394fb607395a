# build, demo and test need only Go. The other targets install what they need
# through scripts/tool; see CONTRIBUTING.md.

PYTHON = "$$(scripts/tool python)"

FIXTURE_TESTS = ^TestFormat[0-9]+(Fixture|Variants)
# These are slow, and are about files or about what is made of plain searches. The kernel tier makes no
# difference to those, so they run once on each architecture.
ONE_TIER_TESTS = OnDisk|DamageThatItRead|Spill|MemoryDoesNot|Listings|GroupsAndPages|AGroupBehind|ABatch
# Long runs of one call at a time. The builds in them are parallel, but other tests show those to the race detector.
SERIAL_TESTS = RecallMeetsTheTargetUnderEveryMetric|WalksMeetTheirRecall|JSONPastALimit|SelectionsMatchPlain|KernelsMatchTheir|Format1Variants
# Without AVX-512, AVX2 is the best tier, and `make test` has already run on it.
LOWER_TIERS = $(if $(shell grep -s -m 1 -o avx512f /proc/cpuinfo),avx2) portable
GENERATED = kernels/*.s kernels/*.go internal/engine/simd/*.s internal/engine/simd/*.go
FUZZTIME ?= 5m
FAULTS ?= 200
SEEDS ?= $(or $(SEED),1)
AT_ONCE ?= 8
# The latest release.
UPGRADE_FROM ?= 29b40ab
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

.PHONY: help build demo test test-race test-arm64 test-compat record-compat test-integration test-seaweedfs test-python \
	lint lint-go lint-python lint-compose generate check-generated cross fuzz chaos chaos-short bench dist clean

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-18s%s\n", $$1, $$2 }' Makefile

build: ## put cairn, ingest, builder and query in bin/
	go build -o bin/ ./cmd/...

demo: ## run the whole pipeline on generated vectors, or on FILE=...
	go run ./cmd/cairn demo $(if $(FILE),"$(FILE)")

# `make lint` runs vet, and test-compat the stored fixtures.
test: ## the quick run: unit and in-process tests
	go test -vet=off -timeout 20m -skip '$(FIXTURE_TESTS)' ./...

# kernels/ tests every tier by itself; the engine is run again on the lower ones.
test-race: ## the same with the race detector, and the engine on each lower kernel tier
	go test -race -timeout 20m -skip '$(SERIAL_TESTS)' ./...
	for tier in $(LOWER_TIERS); do CAIRN_KERNELS=$$tier go test -tags lowertier -count 1 -skip '$(ONE_TIER_TESTS)' ./index ./build || exit; done

test-arm64: ## the engine under QEMU, with and without dot products, and its snapshots on both architectures
	scripts/test-arm64 '$(ONE_TIER_TESTS)'

test-compat: ## that what each release stored still opens, and what its docs showed still works
	go test -count 1 -run '$(FIXTURE_TESTS)' ./internal/collection
	go test -tags integration -count 1 -timeout 20m ./integration/compat

record-compat: ## record this checkout, or FROM=..., for test-compat as RELEASE=...
	go test -tags integration -count 1 -timeout 20m ./integration/compat \
		-record "$(or $(RELEASE),$(error name the release with RELEASE=))" -from "$(or $(FROM),.)"

test-integration: ## the programs against real Kafka, S3 and NATS
	go test -tags integration -count 1 -timeout 30m \
		$$(grep -rl --include '*_test.go' --exclude-dir compat '^//go:build integration' . | xargs -n 1 dirname | sort -u)

test-seaweedfs: ## the store's conformance suite on SeaweedFS, which is slow to build
	go test -tags integration,seaweedfs -count 1 -timeout 60m -run SeaweedFS ./objectstore

test-python: ## the Python client against the same servers
	go run ./internal/testkit/teststack/cmd/stack -workers $(PYTHON) -m pytest client/python bench

lint: lint-go lint-python lint-compose ## golangci-lint, ruff, mypy and Compose's check

lint-go:
	"$$(scripts/tool golangci-lint)" run ./...

lint-python:
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

lint-compose:
	compose=$$(scripts/tool compose) && $$compose -f docker-compose.yml config -q

generate: ## write the assembly kernels from their generator
	go generate ./kernels

check-generated: ## fail if the assembly is not what its generator writes
	@before=$$(cksum $(GENERATED)) && $(MAKE) -s generate && \
		[ "$$before" = "$$(cksum $(GENERATED))" ] || \
		{ echo "The assembly did not match its generator; run 'make generate' and commit"; exit 1; }

# Optimisation is off because only whether it compiles matters here.
cross: ## check that the code compiles for macOS on arm64
	GOOS=darwin GOARCH=arm64 go build -gcflags 'all=-N -l -dwarf=false' ./...

fuzz: ## run each fuzz target for FUZZTIME
	scripts/fuzz $(FUZZTIME)

chaos: ## an upgrade from UPGRADE_FROM, then FAULTS faults in all that SEEDS pick, against real clusters
	go test -tags chaos -count 1 -timeout 0 -v ./integration/chaos $(ARGS) \
		-faults $(FAULTS) -seeds '$(SEEDS)' -at-once $(AT_ONCE) -kinds '$(KINDS)' -upgrade-from '$(UPGRADE_FROM)'

chaos-short: ## one fault of each kind, and no upgrade, which needs the git history
	@$(MAKE) -s chaos FAULTS=0 UPGRADE_FROM=

bench: build ## Cairn beside other libraries; see bench/README.md
	bench/run $(ARGS)

dist: ## archives and wheels for Linux and macOS on amd64 and arm64, in dist/
	rm -rf dist
	CGO_ENABLED=0 GOFLAGS="$$(go env GOFLAGS) -trimpath" scripts/archive dist $(PLATFORMS)
	for platform in $(PLATFORMS) none; do \
		CAIRN_PLATFORM=$$platform $(PYTHON) -m pip wheel -q --disable-pip-version-check --no-deps -w dist ./client/python || exit; \
	done
	cd dist && $$(command -v sha256sum || echo shasum -a 256) cairn* >SHA256SUMS

clean: ## remove bin/ and dist/
	rm -rf bin dist
