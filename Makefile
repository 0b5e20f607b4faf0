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

.PHONY: build deb demo test test-packages lint unit fuzz simulation live packaging bench paper
# Live tests measure delay, so nothing may run beside them.
.NOTPARALLEL:

build:
	CGO_ENABLED=0 go build -o bin/modacast ./cmd/modacast

deb: build
	packaging/build-deb bin/modacast bin $(DEMO_PACKAGES)

demo: build
	@scripts/install-packages $(DEMO_PACKAGES)
	@$(AS_ROOT) bin/modacast demo

test: lint unit fuzz simulation live packaging

test-packages:
	@scripts/install-packages $(TEST_PACKAGES)

$(LINT):
	GOBIN='$(CURDIR)/bin' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

lint: $(LINT)
	go vet ./...
	$(LINT) run

unit: test-packages
	go test -race -short ./...

fuzz:
	go test ./openflow -run '^$$' -fuzz FuzzDecode -fuzztime 200000x
	go test ./internal/topofile -run '^$$' -fuzz FuzzParse -fuzztime 50000x -fuzzminimizetime 100x
	go test ./internal/ovsclient -run '^$$' -fuzz FuzzReceive -fuzztime 20000x -fuzzminimizetime 100x
	go test ./internal/membership -run '^$$' -fuzz FuzzReceive -fuzztime 50000x -fuzzminimizetime 100x
	go test ./qos/hold/internal/relay -run '^$$' -fuzz FuzzFrame -fuzztime 50000x -fuzzminimizetime 100x
	go test ./internal/settings -run '^$$' -fuzz FuzzFiles -fuzztime 20000x -fuzzminimizetime 100x

simulation:
	go test ./testenv/packetsim -run NoPacketBreaks -v -networks 5000
	go test ./plugin -run 'RandomSteps|Crash' -v -seeds 3 -crashes 200

live: test-packages build
	CGO_ENABLED=0 go test -c -o bin/guest.test ./internal/live
	go test -race -count=1 -timeout 20m $(FLAGS) -run '$(RUN)' ./internal/live \
		-exec "$(AS_ROOT) 'MODACAST_BINARY=$(CURDIR)/bin/modacast' 'MODACAST_GUEST_TESTS=$(CURDIR)/bin/guest.test'"

packaging: test-packages
	go test -count=1 ./packaging

# PEER, if given, adds the races against HiGHS and the plain solver. See docs/solver.md.
bench: build
	go test ./solver -run '^$$' -bench '$(or $(RUN),.)' -benchtime 200ms -timeout 30m -peer '$(PEER)' -program '$(CURDIR)/bin/modacast'
	go test -p 1 ./internal/steiner ./internal/simulate -run '^$$' -bench '$(or $(RUN),.)' -benchtime 1x -timeout 60m

paper:
	@scripts/install-packages glpk-utils gnuplot-nox
	@go run ./internal/tools/experiments docs/skew-sweep.svg
