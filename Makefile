# build, demo and test need only Go. The other targets install what they need
# through scripts/tool; see CONTRIBUTING.md.

PYTHON = "$$(scripts/tool python)"

# The race detector needs cgo, which Go turns off when it finds no C compiler.
RACE ?= $(if $(filter 1 darwin,$(shell go env CGO_ENABLED GOOS)),-race)
GENERATED = kernels/*.s kernels/*.go internal/engine/simd/*.s internal/engine/simd/*.go
FUZZTIME ?= 5m
FAULTS ?= 200
SEED ?= 1
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

.PHONY: help build demo test test-integration test-python lint lint-go lint-python lint-compose \
	generate check-generated cross fuzz chaos chaos-short bench dist clean

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-18s%s\n", $$1, $$2 }' Makefile

build: ## put cairn, ingest, builder and query in bin/
	go build -o bin/ ./cmd/...

demo: ## run the whole pipeline on generated vectors, or on FILE=...
	go run ./cmd/cairn demo $(if $(FILE),"$(FILE)")

# e2e/ leaves its build-heavy cases out of race builds, so it runs again without.
# kernels/ tests every tier by itself; the engine is run again on the lower ones.
test: ## unit and in-process tests, with the race detector, on each kernel tier
	$(if $(RACE),,@echo "The race detector is off: it needs a C compiler.")
	go test $(RACE) -timeout 20m ./...
	$(if $(RACE),go test ./e2e)
	CAIRN_KERNELS=avx2 go test -count 1 ./index ./build
	CAIRN_KERNELS=portable go test -count 1 ./index ./build

test-integration: ## the programs against real Kafka, S3 and NATS
	go test -tags integration -count 1 -timeout 30m \
		$$(grep -rl --include '*_test.go' '^//go:build integration' . | xargs -n 1 dirname | sort -u)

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

# Optimisation is off because only whether it compiles matters here. The engine
# holds all code that differs by processor, so Linux needs no more than that.
cross: ## check that the code compiles for arm64 and macOS
	GOOS=linux GOARCH=arm64 go build -gcflags 'all=-N -l -dwarf=false' ./index ./build
	GOOS=darwin GOARCH=arm64 go build -gcflags 'all=-N -l -dwarf=false' ./...

fuzz: ## run each fuzz target for FUZZTIME
	scripts/fuzz $(FUZZTIME)

chaos: ## FAULTS seeded faults against a sharded deployment; SEED picks them
	go test -tags chaos -count 1 -timeout 0 -v ./integration/chaos -faults $(FAULTS) -seed $(SEED)

chaos-short: ## the same with 20 faults, of every kind
	@$(MAKE) -s chaos FAULTS=20

bench: build ## Cairn beside other libraries; see bench/README.md
	bench/run $(ARGS)

dist: ## archives for Linux and macOS on amd64 and arm64, and the wheel, in dist/
	rm -rf dist
	CGO_ENABLED=0 GOFLAGS="$$(go env GOFLAGS) -trimpath" scripts/archive dist $(PLATFORMS)
	$(PYTHON) -m pip wheel -q --disable-pip-version-check --no-deps -w dist ./client/python
	cd dist && $$(command -v sha256sum || echo shasum -a 256) cairn* >SHA256SUMS

clean: ## remove bin/ and dist/
	rm -rf bin dist
