LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)

DEMO_PACKAGES := openvswitch-switch iproute2 ethtool
# The race detector needs a C compiler. User-mode Linux stands in for a kernel with no netem.
TEST_PACKAGES := $(DEMO_PACKAGES) mininet iputils-ping iperf gcc libc6-dev glpk-utils curl openssl kmod \
	etcd-server openvswitch-testcontroller python3-os-ken 'user-mode-linux?' 'chromium?'
LONG_PACKAGES := ffmpeg

# Public samples for the tests that use them, which are skipped without.
export MODACAST_DATA ?= $(abspath ../shared/data)
export PATH := $(PATH):/usr/sbin:/sbin
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo) env 'PATH=$(PATH)' 'CI=$(CI)'

# Only the race detector needs cgo. Without it, every other step shares one compilation.
export CGO_ENABLED := 0
RACE := CGO_ENABLED=1 go test -race
# The detector can crash when two processors run the timers of one synctest bubble. It finds races on one too.
ONE_CPU := -cpu 1
LIVE := cd internal/live && $(AS_ROOT) 'MODACAST_BINARY=$(CURDIR)/bin/modacast' 'MODACAST_GUEST_TESTS=$(CURDIR)/bin/live.test'
# What runs the switches, which is where nearly all the concurrency is.
CORE := ./openflow/... ./plugin/... ./qos/... ./store/... ./testenv/fakenet

.PHONY: build deb demo test test-all test-packages live-tests lint unit core-race race fuzz simulation guest live live-race packaging
.PHONY: bench scale soak paper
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

test-all: FLAGS += -long
test-all: lint race fuzz simulation guest live-race packaging

test-packages:
	@scripts/install-packages $(TEST_PACKAGES) $(if $(filter -long,$(FLAGS)),$(LONG_PACKAGES))

$(LINT):
	GOBIN='$(CURDIR)/bin' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

lint: $(LINT)
	go vet ./...
	$(LINT) run

unit: test-packages
	go test -short $$(go list ./... | grep -vxF "$$(go list $(CORE))")

core-race: test-packages
	$(RACE) $(ONE_CPU) -short $(CORE)

race: test-packages
	$(RACE) $(ONE_CPU) -short ./...

fuzz:
	scripts/fuzz $(or $(INPUTS),50000) $(or $(PACKAGES),./...)

simulation:
	go test ./testenv/packetsim -run NoPacketBreaks -v -networks 5000
	go test ./plugin -run 'RandomSteps|Crash' -v -seeds 20 -crashes 200

live-tests: build
	go test -c -o bin/live.test ./internal/live

guest: test-packages live-tests
	$(LIVE) ../../bin/live.test -test.run 'GuestKernel/$(RUN)' -test.timeout 20m $(FLAGS)

live: test-packages live-tests
	$(LIVE) ../../bin/live.test -test.run '$(RUN)' -test.skip 'GuestKernel$(SKIP:%=|%)' -test.timeout 60m $(FLAGS)

live-race: test-packages live-tests
	$(RACE) -c -o bin/live-race.test ./internal/live
	$(LIVE) ../../bin/live-race.test -test.run '$(RUN)' -test.skip GuestKernel -test.timeout 60m $(FLAGS)

packaging: test-packages
	go test -count=1 ./packaging

# PEER, if given, adds the races against HiGHS and the plain solver. See docs/solver.md.
bench: build
	go test ./solver -run '^$$' -bench '$(or $(RUN),.)' -benchtime 200ms -timeout 30m -peer '$(PEER)' -program '$(CURDIR)/bin/modacast'
	go test -p 1 ./internal/steiner ./internal/simulate -run '^$$' -bench '$(or $(RUN),.)' -benchtime 1x -timeout 60m

# See docs/benchmarks.md.
scale: test-packages live-tests
	go test ./plugin -run '^$$' -bench '$(or $(RUN),.)' -benchtime 1x -timeout 30m
	$(LIVE) ../../bin/live.test -test.run '^$$' -test.bench '$(or $(RUN),Join|Repair|Takeover|FullPort)' -test.benchtime 5x

soak:
	go test ./plugin -run Soak -v -count 1 -soak 4m

paper:
	@scripts/install-packages glpk-utils gnuplot-nox
	@go run ./internal/tools/experiments docs/skew-sweep.svg
