package main

import (
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/modacast/modacast/qos/auto"
	"github.com/modacast/modacast/topology"
)

func TestBadQueueFlagsAreNamed(t *testing.T) {
	t.Setenv("OVS_RUNDIR", t.TempDir())
	for flags, want := range map[string]string{
		"--queues htb":                  "not auto, tc, ovsdb or fixed",
		"--queues s1=tc":                "not a datapath id",
		"--ovsdb 127.0.0.1:6640":        "not unix:PATH",
		"--ovsdb ssl:127.0.0.1:1":       "needs --ovsdb-key",
		"--ovsdb-ca ca.pem":             "starts with ssl",
		"--port-rate 0mbit":             "must be positive",
		"--port-rate =1mbit":            "name is missing",
		"--port-rate s1/eth0=1mbit":     "not a datapath id",
		"--queues ovsdb --txqueuelen 0": "must be positive",
		"--api ftp://127.0.0.1":         "is not an address",
		"--openflow 6653":               "--openflow",
		"--ovsdb ssl:127.0.0.1:1 --ovsdb-key none.pem --ovsdb-cert none.pem --ovsdb-ca none.pem": "none.pem",
	} {
		if status, _, errs := execute(t, "", "doctor "+flags); status != exitUsage || !strings.Contains(errs, want) {
			t.Errorf("%s: status %d and %q, want %q", flags, status, errs, want)
		}
	}
}

func TestTheNarrowestQueueFlagWins(t *testing.T) {
	var f queueFlags
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	f.add(flags)
	if err := flags.Parse(strings.Fields("--port-rate a/eth0=1mbit --port-rate eth0=2mbit --port-rate 3mbit --queues 0xA=tc --queues ovsdb")); err != nil {
		t.Fatal(err)
	}
	for i, port := range []topology.Port{{ID: topology.PortID{Switch: 10}, Name: "eth0"}, {Name: "eth0"}, {Name: "eth1"}} {
		if got := f.rate(port); got != topology.Rate(i+1)*topology.Mbit {
			t.Errorf("%+v gets %v", port, got)
		}
	}
	if f.choice.For(10, false) != auto.TC || f.choice.For(11, true) != auto.OVSDB {
		t.Errorf("the choice is %+v", f.choice)
	}
}

func TestPortRateNeedsNoOVSDB(t *testing.T) {
	var f queueFlags
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	f.add(flags)
	if err := flags.Parse([]string{"--port-rate", "1mbit"}); err != nil {
		t.Fatal(err)
	}
	if _, err := f.check(); err != nil || f.tcOptions().Rate(topology.Port{}) != topology.Mbit {
		t.Errorf("the rate does not reach tc; the error is %v", err)
	}
}
