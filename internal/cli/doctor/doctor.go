// Package doctor looks for common mistakes in an Open vSwitch set-up, and names the fix for each.
// It changes nothing in the set-up, and sends traffic only on the ports that it is asked to load.
//
// The package owns the checks and their advice. It reads OVSDB through package ovsclient, meters
// and flows through package openflow, qdiscs through package tc, and what a running serve knows through
// package client. The checks run in order on the caller's goroutine. A check in another network
// namespace runs on a thread of its own, and the caller waits for it.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/ovs/ovsclient"
	"github.com/modacast/modacast/internal/server/settings"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/auto"
	"github.com/modacast/modacast/qos/fixed"
	"github.com/modacast/modacast/qos/tc"
	"github.com/modacast/modacast/topology"
)

// Check names a kind of mistake.
type Check string

// The checks.
const (
	OpenVSwitch Check = "openvswitch"
	Rights      Check = "rights"
	Modules     Check = "modules"
	Version     Check = "openflow-version"
	Controller  Check = "controller"
	FailMode    Check = "fail-mode"
	DatapathID  Check = "datapath-id"
	PortType    Check = "port-type"
	Joins       Check = "joins"
	Stacked     Check = "stacked"
	Meters      Check = "meters"
	Flows       Check = "flows"
	Offload     Check = "checksum-offload"
	Qdisc       Check = "qdisc"
	LinkRate    Check = "link-rate"
	Queues      Check = "queues"
	FixedQueues Check = "fixed-queues"
	Priority    Check = "priority"
	PortRisk    Check = "port-risk"
	HostQueue   Check = "host-queue"
	Serve       Check = "serve"
	Loop        Check = "loop"
	Bridged     Check = "bridged"
	SwitchRisk  Check = "switch-risk"
	SessionRisk Check = "session-risk"
)

// Finding is a mistake, a risk, or something that could not be checked.
type Finding struct {
	Check Check `json:"check"`
	// Subject is a server, a bridge, a port, a module or some sessions.
	Subject string `json:"subject"`
	Problem string `json:"problem"`
	Fix     string `json:"fix,omitempty"`
	// Command is a shell command that applies the fix. It is empty if no command can.
	Command string `json:"command,omitempty"`
}

// Report is the result of all checks. Faults are mistakes to fix. Warnings are risks in a set-up that works.
// Notes are for information, such as what could not be checked, and which ports are of a type that sessions cannot use.
type Report struct {
	Bridges  int       `json:"bridges"`
	Ports    int       `json:"ports"`
	Faults   []Finding `json:"faults"`
	Warnings []Finding `json:"warnings"`
	Notes    []Finding `json:"notes"`
}

// Config describes how `modacast serve` will be run, so that the set-up can be checked against it.
type Config struct {
	// Servers are the OVSDB servers to check. If there are none, this machine's server is checked.
	Servers []ovsclient.Endpoint
	Dialer  ovsclient.Dialer
	// SSLOptions are the options that ovs-vsctl needs to reach an ssl server. They appear in the suggested
	// commands.
	SSLOptions []string
	Choice     auto.Choice
	Rate       func(topology.Port) topology.Rate
	// FixedPort returns what serve is told of a port with fixed queues.
	FixedPort func(topology.Port) fixed.Settings
	// LoadPorts names the ports whose priorities serve is to test by loading them.
	LoadPorts []string
	// AllowStacked, unless nil, reports whether sessions may use an interface that is stacked on another.
	AllowStacked func(name string) bool
	// OpenFlow is the HOST:PORT that modacast listens on.
	OpenFlow string
	// TLS says that switches must connect to that address with ssl.
	TLS    bool
	Attach settings.Attach
	Layout qos.Layout
	// API, unless nil, reaches a serve that may be running. ExpectServe says that its absence deserves a note.
	API         *client.Client
	ExpectServe bool
}

// examiner holds the state of one call to [Examine].
type examiner struct {
	Config
	Report
	machine        *tc.Inspector
	peerNamespaces *peerNamespaces
	// modules is the set of kernel modules that this machine's ports need. It is empty if no port uses tc
	// queues.
	modules map[string]bool
	// switches lists the bridges that have a datapath id, in the order in which they were checked.
	switches []startedBridge
	// usablePorts lists the ports of this machine that sessions can use with tc queues.
	usablePorts []topology.Port
	// databaseOptional says that the switches need not be this machine's, nor be Open vSwitch at all.
	databaseOptional bool
	// reported holds the sentences of the warnings that a finding already covers.
	reported map[string]bool
}

// server is an OVSDB server that is being checked.
type server struct {
	endpoint ovsclient.Endpoint
	conn     *ovsclient.Conn
	state    *ovsclient.State
}

// Examine runs every check. "This machine" means the network namespace that the program runs in.
func Examine(ctx context.Context, config Config) (Report, error) {
	machine, err := tc.OpenInspector()
	if err != nil {
		return Report{}, err
	}
	defer machine.Close()
	e := &examiner{
		Config: config, Report: Report{Faults: []Finding{}, Warnings: []Finding{}, Notes: []Finding{}},
		machine: machine, peerNamespaces: &peerNamespaces{}, modules: map[string]bool{}, reported: map[string]bool{},
	}
	if len(e.Servers) == 0 {
		e.databaseOptional = e.Choice.Default == auto.Fixed
		e.Servers = []ovsclient.Endpoint{ovsclient.Local()}
	}
	for _, endpoint := range e.Servers {
		e.checkServer(ctx, endpoint)
	}
	e.checkDatapathIDs()
	e.checkMachine()
	e.checkPortFacts()
	e.askServe(ctx)
	for _, port := range e.LoadPorts {
		e.testPriorities(ctx, port)
	}
	return e.Report, ctx.Err()
}

func (e *examiner) fault(f Finding) { e.Faults = append(e.Faults, f) }

func (e *examiner) note(check Check, subject, format string, args ...any) {
	e.Notes = append(e.Notes, Finding{Check: check, Subject: subject, Problem: fmt.Sprintf(format, args...)})
}

func (e *examiner) checkServer(ctx context.Context, endpoint ovsclient.Endpoint) {
	conn, err := e.Dialer.Connect(ctx, endpoint)
	if err != nil && e.databaseOptional {
		e.note(OpenVSwitch, endpoint.String(), "no switch's settings were checked: %v. Fixed queues need no database, and --load-port tests them without one", err)
		return
	}
	if err != nil {
		e.fault(unreachable(endpoint, err))
		return
	}
	defer conn.Close()
	state, _ := conn.State()
	waitCtx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if conn.AwaitApplied(waitCtx, state.Root().NextConfig) != nil {
		e.fault(Finding{Check: OpenVSwitch, Subject: endpoint.String(), Problem: "ovs-vswitchd has not applied the last change to the database", Fix: startDaemons})
	}
	s := server{endpoint: endpoint, conn: conn}
	s.state, _ = conn.State()
	if len(s.state.Bridges) == 0 {
		e.note(OpenVSwitch, endpoint.String(), "it has no bridges; start the network, and run this again")
	}
	e.checkHardwareOffload(s)
	byName := func(a, b ovsclient.UUID) int { return cmp.Compare(s.state.Bridges[a].Name, s.state.Bridges[b].Name) }
	for _, row := range slices.SortedFunc(maps.Keys(s.state.Bridges), byName) {
		e.Bridges++
		e.checkBridge(ctx, s, s.state.Bridges[row])
		e.recordDatapathID(s, row)
	}
}

const (
	startDaemons = "start Open vSwitch; on Debian and Ubuntu, its service is openvswitch-switch"
	becomeRoot   = "run modacast as root, with sudo"
)

func unreachable(endpoint ovsclient.Endpoint, err error) Finding {
	f := Finding{Check: OpenVSwitch, Subject: endpoint.String(), Problem: "no OVSDB server answers: " + err.Error()}
	switch {
	case errors.Is(err, fs.ErrPermission):
		f.Check = Rights
		f.Problem = "this user may not open Open vSwitch's socket"
		f.Fix = becomeRoot
	case endpoint.Method == "unix":
		f.Fix = startDaemons + ". If its sockets are in another folder, name that in OVS_RUNDIR"
	default:
		f.Fix = fmt.Sprintf("on its machine, start Open vSwitch and have it listen, with ovs-vsctl set-manager p%s:PORT:ADDRESS. "+
			"Repeat there the targets that get-manager lists, which it would drop", endpoint.Method)
		if endpoint.Method == "tcp" {
			f.Fix += ". Anyone who reaches a ptcp address controls the switch, so prefer ssl"
		}
		if endpoint.Method == "ssl" {
			f.Fix += ". --ovsdb-ca must have signed its certificate, and its own CA must have signed --ovsdb-cert"
		}
	}
	return f
}
