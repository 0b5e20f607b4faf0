version: "2"

run:
  tests: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocognit
    - gocritic
    - intrange
    - lll
    - misspell
    - modernize
    - nilerr
    - noctx
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
  settings:
    lll:
      line-length: 160
    gocognit:
      min-complexity: 30
    errcheck:
      # Printing to the terminal, and closing what was only read from.
      exclude-functions:
        - fmt.Fprintf
        - fmt.Fprintln
        - (io.Closer).Close
        - (*os.File).Close
        - (net.Listener).Close
        - (*github.com/modacast/modacast/openflow.Conn).Close
        - golang.org/x/sys/unix.Close
    # Imports point down. Each layer lists all that it may import of this module, and a "$" excludes subpackages.
    # docs/architecture.md has the same order.
    depguard:
      rules:
        algorithms:
          files: ["**/internal/algo/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/internal/algo
        openflow-and-store:
          files: ["**/openflow/**", "**/store/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
        solver:
          files: ["**/solver/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/solver
            - github.com/modacast/modacast/internal/algo
        topology:
          files: ["**/topology/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/openflow
            - github.com/modacast/modacast/internal/algo
        protocols:
          files: ["**/internal/protocol/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/topology
            - github.com/modacast/modacast/openflow
            - github.com/modacast/modacast/internal/algo
        formats:
          files: ["**/internal/format/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/internal/format
            - github.com/modacast/modacast/internal/ovs/htb
            - github.com/modacast/modacast/topology
            - github.com/modacast/modacast/solver
            - github.com/modacast/modacast/internal/algo
        ovs:
          files: ["**/internal/ovs/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/internal/ovs
            - github.com/modacast/modacast/internal/format/quantity
            - github.com/modacast/modacast/qos$
            - github.com/modacast/modacast/topology
            - github.com/modacast/modacast/openflow
        qos:
          files: ["**/qos/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/internal/protocol/fixedqueue
            - github.com/modacast/modacast/qos
            - github.com/modacast/modacast/internal/ovs
            - github.com/modacast/modacast/topology
            - github.com/modacast/modacast/openflow
        controller:
          files: ["**/controller/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/qos$
            - github.com/modacast/modacast/topology
            - github.com/modacast/modacast/openflow
            - github.com/modacast/modacast/solver
            - github.com/modacast/modacast/internal/algo
        client:
          files: ["**/client/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/controller
            - github.com/modacast/modacast/qos$
            - github.com/modacast/modacast/topology
            - github.com/modacast/modacast/internal/format
            - github.com/modacast/modacast/internal/protocol/event
        plugin:
          files: ["**/plugin/*.go", "**/plugin/internal/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/plugin/internal
            - github.com/modacast/modacast/controller
            - github.com/modacast/modacast/qos$
            - github.com/modacast/modacast/topology
            - github.com/modacast/modacast/openflow
            - github.com/modacast/modacast/internal/protocol
            - github.com/modacast/modacast/internal/algo
            - github.com/modacast/modacast/internal/format
        planning:
          files: ["**/internal/planning/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/internal/planning
            - github.com/modacast/modacast/controller
            - github.com/modacast/modacast/qos$
            - github.com/modacast/modacast/qos/fixed
            - github.com/modacast/modacast/internal/protocol/fixedqueue
            - github.com/modacast/modacast/topology
            - github.com/modacast/modacast/openflow
            - github.com/modacast/modacast/internal/format
            - github.com/modacast/modacast/internal/ovs/htb
            - github.com/modacast/modacast/internal/algo
        server:
          files: ["**/internal/server/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/internal/server
            - github.com/modacast/modacast/client
            - github.com/modacast/modacast/plugin$
            - github.com/modacast/modacast/controller
            - github.com/modacast/modacast/qos$
            - github.com/modacast/modacast/topology
            - github.com/modacast/modacast/openflow
            - github.com/modacast/modacast/internal/format
        testenv:
          files: ["**/testenv/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/testenv
            - github.com/modacast/modacast/qos$
            - github.com/modacast/modacast/topology
            - github.com/modacast/modacast/openflow
            - github.com/modacast/modacast/internal/ovs/htb
            - github.com/modacast/modacast/internal/algo
        cli:
          files: ["**/internal/cli/**", "!$test"]
          list-mode: lax
          deny: [{pkg: github.com/modacast/modacast}]
          allow:
            - github.com/modacast/modacast/internal/cli
            - github.com/modacast/modacast/internal/algo/envelope
            - github.com/modacast/modacast/internal/server
            - github.com/modacast/modacast/internal/planning
            - github.com/modacast/modacast/testenv$
            - github.com/modacast/modacast/client
            - github.com/modacast/modacast/plugin$
            - github.com/modacast/modacast/controller
            - github.com/modacast/modacast/qos
            - github.com/modacast/modacast/topology
            - github.com/modacast/modacast/openflow
            - github.com/modacast/modacast/solver
            - github.com/modacast/modacast/internal/format
            - github.com/modacast/modacast/internal/ovs
        solver-stands-alone:
          files: ["**/solver/**", "**/openflow/**", "!$test"]
          list-mode: strict
          allow: [$gostd, github.com/modacast/modacast]
        no-test-helpers-in-the-program:
          files: ["**/cmd/**", "**/examples/**", "!$test"]
          deny: [{pkg: github.com/modacast/modacast/internal/testutil}]
  exclusions:
    rules:
      # Such names are deprecated only for programs outside this module.
      - linters: [staticcheck]
        text: "SA1019: .* It is plumbing between modacast's own packages"

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes: [github.com/modacast/modacast]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
