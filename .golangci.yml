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
    # Imports point down: plugin, controller, qos, topology, then the leaves.
    depguard:
      rules:
        leaves:
          files: ["**/openflow/*.go", "**/solver/*.go", "!$test"]
          list-mode: strict
          allow: [$gostd, github.com/modacast/modacast/solver, github.com/modacast/modacast/internal/minheap]
        topology:
          files: ["**/topology/*.go"]
          deny:
            - pkg: github.com/modacast/modacast/qos
            - pkg: github.com/modacast/modacast/controller
            - pkg: github.com/modacast/modacast/plugin
        qos:
          files: ["**/qos/**"]
          deny:
            - pkg: github.com/modacast/modacast/controller
            - pkg: github.com/modacast/modacast/plugin
        controller:
          files: ["**/controller/*.go"]
          deny:
            - pkg: github.com/modacast/modacast/plugin
            - pkg: github.com/modacast/modacast/qos/
        below-the-api:
          files: ["**/topology/**", "**/qos/**", "**/controller/**", "**/plugin/**", "!$test"]
          deny:
            - pkg: github.com/modacast/modacast/client
            - pkg: github.com/modacast/modacast/internal/api
            - pkg: github.com/modacast/modacast/internal/cluster
            - pkg: github.com/modacast/modacast/internal/web
            - pkg: github.com/modacast/modacast/store
        client:
          files: ["**/client/*.go", "!$test"]
          deny:
            - pkg: github.com/modacast/modacast/internal/api
        store:
          files: ["**/store/*.go", "!$test"]
          list-mode: strict
          allow: [$gostd, go.etcd.io/bbolt]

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
