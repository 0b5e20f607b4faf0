# The last release, whose program the live tests upgrade from. See docs/compatibility.md.
RELEASE := 9074157
LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)

DEMO_PACKAGES := openvswitch-switch iproute2 ethtool
# The race detector needs a C compiler. User-mode Linux stands in for a kernel with no netem.
TEST_PACKAGES := $(DEMO_PACKAGES) mininet iputils-ping dhcpcd-base iperf gcc libc6-dev glpk-utils curl openssl kmod \
	etcd-server openvswitch-testcontroller python3-os-ken 'user-mode-linux?' 'chromium?'
LONG_PACKAGES := ffmpeg tcpdump
CARD_PACKAGES := $(DEMO_PACKAGES) iputils-ping kmod qemu-system-x86

# Public samples for the tests that use them, which are skipped without.
export MODACAST_DATA ?= $(abspath ../shared/data)
export PATH := $(PATH):/usr/sbin:/sbin
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo) env 'PATH=$(PATH)' 'CI=$(CI)'

# Only the race detector needs cgo. Without it, every other step shares one compilation.
export CGO_ENABLED := 0
RACE := CGO_ENABLED=1 go test -race
# The detector can crash when two processors run the timers of one synctest bubble. It finds races on one too.
ONE_CPU := -cpu 1
LIVE := cd internal/live && $(AS_ROOT) 'MODACAST_BINARY=$(CURDIR)/bin/modacast' 'MODACAST_GUEST_TESTS=$(CURDIR)/bin/live.test' \
	'MODACAST_RELEASED_BINARY=$(CURDIR)/bin/modacast-$(RELEASE)' 'MODACAST_GUEST_KERNEL=$(CURDIR)/bin/guest-kernel'
# The live tests that boot a guest, which have targets of their own.
GUESTS := GuestKernel|EmulatedCards
# What runs the switches, which is where nearly all the concurrency is.
CORE := ./openflow/... ./plugin/... ./qos/... ./store/... ./testenv/fakenet
# Every package but those that have a target of their own.
WITHOUT_ROOT = $(filter-out %/internal/live %/packaging,$(shell go list ./...))

.PHONY: build deb demo check test test-all test-packages live-tests lint unit integration core-race race fuzz simulation guest card live live-race packaging
.PHONY: card-packages bench scale soak paper record-release
# Live tests measure delay, so nothing may compete with them.
.NOTPARALLEL:

build:
	go build -o bin/modacast ./cmd/modacast

deb: build
	packaging/build-deb bin/modacast bin $(DEMO_PACKAGES)

demo: build
	@scripts/install-packages $(DEMO_PACKAGES)
	@$(AS_ROOT) bin/modacast demo

# The quick loop. It needs no root, and installs no packages.
check: lint unit

test:
	@scripts/test

test-all: FLAGS += -long
test-all: lint race fuzz simulation guest card live-race packaging

test-packages:
	@scripts/install-packages $(TEST_PACKAGES) $(if $(filter -long,$(FLAGS)),$(LONG_PACKAGES))
	@$(if $(filter -long,$(FLAGS)),scripts/unpack-program pimd /usr/sbin/pimd bin/unpacked)
	@$(if $(filter -long,$(FLAGS)),scripts/unpack-program prometheus /usr/bin/promtool bin/unpacked)

$(LINT):
	GOBIN='$(CURDIR)/bin' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

lint: $(LINT)
	go vet ./...
	$(LINT) run

unit:
	go test -short ./...

# Run this at a release. It records what is offered then, and fails if an older promise is broken.
record-release:
	go test ./cmd/modacast -run TestCompatibility -refresh

integration: test-packages
	go test $(filter-out $(shell go list $(CORE)),$(WITHOUT_ROOT))

core-race: test-packages
	$(RACE) $(ONE_CPU) $(CORE)

race: test-packages
	$(RACE) $(ONE_CPU) $(WITHOUT_ROOT)
	$(if $(filter -long,$(FLAGS)),go test ./internal/server/api -run PrometheusEvaluates -long)

fuzz:
	scripts/fuzz $(or $(INPUTS),50000) $(or $(PACKAGES),./...)

simulation:
	go test ./testenv/packetsim -run NoPacketBreaks -v -networks 5000 -timeout 30m
	go test ./plugin -run 'RandomSteps|Crash' -v -seeds 20 -crashes 200

# Without the release in the history, only the test that needs it is affected.
bin/modacast-$(RELEASE):
	-scripts/build-release $(RELEASE) $@

live-tests: build bin/modacast-$(RELEASE)
	go test -c -o bin/live.test ./internal/live

guest: test-packages live-tests
	$(LIVE) ../../bin/live.test -test.run 'GuestKernel/$(RUN)' -test.timeout 20m $(FLAGS)

card-packages:
	@scripts/install-packages $(CARD_PACKAGES)

bin/guest-kernel: | card-packages
	scripts/unpack-kernel $@

card: card-packages bin/guest-kernel live-tests
	$(LIVE) ../../bin/live.test -test.run 'EmulatedCards/$(RUN)' -test.timeout 20m -long $(FLAGS)

live: test-packages live-tests
	$(LIVE) ../../bin/live.test -test.run '$(RUN)' -test.skip '$(GUESTS)' -test.timeout 60m $(FLAGS)

live-race: test-packages live-tests
	$(RACE) -c -o bin/live-race.test ./internal/live
	$(LIVE) ../../bin/live-race.test -test.run '$(RUN)' -test.skip '$(GUESTS)' -test.timeout 60m $(FLAGS)

packaging: test-packages
	go test -count=1 ./packaging

# See docs/solver.md and docs/planning.md. SciPy brings HiGHS.
PEER ?= $(CURDIR)/scripts/moda-peer.py
bench: build
	@scripts/install-packages python3-scipy
	go test ./solver -run '^$$' -bench '$(or $(RUN),.)' -benchtime 200ms -timeout 30m -peer '$(PEER)' -program '$(CURDIR)/bin/modacast'
	go test -p 1 ./internal/algo/steiner ./internal/planning/simulate -run '^$$' -bench '$(or $(RUN),.)' -benchtime 1x -timeout 60m

# See docs/benchmarks.md.
scale: test-packages live-tests
	scripts/scale $(RELEASE) '$(or $(RUN),.)'
	$(LIVE) ../../bin/live.test -test.run '^$$' -test.bench '$(or $(RUN),Join|Repair|Takeover|FullPort)' -test.benchtime 5x

soak:
	go test ./internal/scale -run Soak -v -count 1 -soak 4m

paper:
	@scripts/install-packages glpk-utils gnuplot-nox
	@go run ./internal/tools/experiments docs/skew-sweep.svg
