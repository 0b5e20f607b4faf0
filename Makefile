LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)

DEMO_PACKAGES := openvswitch-switch iproute2 ethtool
# The race detector needs a C compiler. User-mode Linux stands in for a kernel with no netem.
TEST_PACKAGES := $(DEMO_PACKAGES) mininet iputils-ping iperf gcc libc6-dev glpk-utils curl openssl kmod \
	etcd-server openvswitch-testcontroller python3-os-ken 'user-mode-linux?' 'chromium?'

# Public samples for the tests that use them, which are skipped without.
export MODACAST_DATA ?= $(abspath ../shared/data)
export PATH := $(PATH):/usr/sbin:/sbin
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo) env 'PATH=$(PATH)' 'CI=$(CI)'

# Only the race detector needs it, and without it every other step shares one compilation.
export CGO_ENABLED := 0
RACE := CGO_ENABLED=1 go test -race
LIVE := cd internal/live && $(AS_ROOT) 'MODACAST_BINARY=$(CURDIR)/bin/modacast' 'MODACAST_GUEST_TESTS=$(CURDIR)/bin/guest.test'

.PHONY: build deb demo test test-packages plain-tests race-tests lint unit web fuzz simulation guest live packaging bench scale soak paper
# Live tests measure delay, so nothing may compete with them.
.NOTPARALLEL:

build:
	go build -o bin/modacast ./cmd/modacast

deb: build
	packaging/build-deb bin/modacast bin $(DEMO_PACKAGES)

demo: build
	@scripts/install-packages $(DEMO_PACKAGES)
	@$(AS_ROOT) bin/modacast demo

test:
	@scripts/test

test-packages:
	@scripts/install-packages $(TEST_PACKAGES)

$(LINT):
	GOBIN='$(CURDIR)/bin' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

lint: $(LINT)
	go vet ./...
	$(LINT) run

unit: test-packages
	$(RACE) -short $$(go list ./... | grep -v /internal/web$$)

web: test-packages
	$(RACE) ./internal/web

fuzz:
	scripts/fuzz $(or $(INPUTS),50000) $(or $(PACKAGES),./...)

simulation:
	go test ./testenv/packetsim -run NoPacketBreaks -v -networks 5000
	go test ./plugin -run 'RandomSteps|Crash' -v -seeds 3 -crashes 200

plain-tests: build
	go test -c -o bin/guest.test ./internal/live

race-tests: test-packages
	@mkdir -p bin
	CGO_ENABLED=1 flock bin/live.lock go test -race -c -o bin/live.test ./internal/live

guest: test-packages plain-tests
	$(LIVE) ../../bin/guest.test -test.run 'GuestKernel/$(RUN)' -test.timeout 20m $(FLAGS)

live: plain-tests race-tests
	$(LIVE) ../../bin/live.test -test.run '$(RUN)' -test.skip GuestKernel -test.timeout 60m $(FLAGS)

packaging: test-packages
	go test -count=1 ./packaging

# PEER, if given, adds the races against HiGHS and the plain solver. See docs/solver.md.
bench: build
	go test ./solver -run '^$$' -bench '$(or $(RUN),.)' -benchtime 200ms -timeout 30m -peer '$(PEER)' -program '$(CURDIR)/bin/modacast'
	go test -p 1 ./internal/steiner ./internal/simulate -run '^$$' -bench '$(or $(RUN),.)' -benchtime 1x -timeout 60m

# See docs/benchmarks.md.
scale: test-packages plain-tests
	go test ./plugin -run '^$$' -bench '$(or $(RUN),.)' -benchtime 1x -timeout 30m
	$(LIVE) ../../bin/guest.test -test.run '^$$' -test.bench '$(or $(RUN),Join|Repair|Takeover|FullPort)' -test.benchtime 5x

soak:
	go test ./plugin -run Soak -v -count 1 -soak 4m

paper:
	@scripts/install-packages glpk-utils gnuplot-nox
	@go run ./internal/tools/experiments docs/skew-sweep.svg
