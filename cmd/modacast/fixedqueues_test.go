package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/modacast/modacast/qos/auto"
	"github.com/modacast/modacast/qos/fixed"
	"github.com/modacast/modacast/topology"
)

func completeServe(t *testing.T, flags string) (*serveOptions, error) {
	t.Helper()
	options := new(serveOptions)
	cmd := options.command()
	if err := cmd.ParseFlags(strings.Fields(flags)); err != nil {
		return nil, err
	}
	return options, options.complete(cmd)
}

func TestFixedQueuesAreReadAlikeFromEverySource(t *testing.T) {
	file := func(t *testing.T, text string) string {
		t.Helper()
		path := filepath.Join(t.TempDir(), "modacast.yaml")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return "--config " + path
	}
	for _, source := range []struct{ name, flags, variable, yaml string }{
		{name: "flags", flags: "--fixed-queues eth0=4,5 --fixed-queues 1,2,3 --fixed-queues a/*=6 --fixed-queues a/eth1=7,6"},
		{name: "variable", variable: "1,2,3,eth0=4,5,a/*=6,a/eth1=7,6"},
		{name: "brackets", yaml: "fixed-queues: [1, 2, 3, eth0=4,5, a/*=6, a/eth1=7,6]"},
		{name: "lines", yaml: "fixed-queues:\n- a/*=6\n- 1,2,3\n- eth0=4,5\n- a/eth1=7,6\n"},
	} {
		t.Run(source.name, func(t *testing.T) {
			t.Setenv("MODACAST_FIXED_QUEUES", source.variable)
			options, err := completeServe(t, "--queues fixed "+source.flags+" "+file(t, source.yaml))
			if err != nil {
				t.Fatal(err)
			}
			var got string
			for _, sw := range []topology.PortID{{Switch: 1}, {Switch: 10}} {
				for _, name := range []string{"eth0", "eth1", "eth2"} {
					got += fmt.Sprint(options.queues.fixedSettings(topology.Port{ID: sw, Name: name}).Queues)
				}
			}
			if want := "[4 5][1 2 3][1 2 3][4 5][7 6][6]"; got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		})
	}
}

func TestBadFixedFlagsAreNamed(t *testing.T) {
	const fixedQueues = "--queues fixed --fixed-queues 1,2 "
	for _, c := range [][2]string{
		{"--queues fixed", "needs --fixed-queues"},
		{"--fixed-queues 1", "need --queues fixed"},
		{fixedQueues + "--fixed-queues eth0=1,x", "not a queue id"},
		{fixedQueues + "--fixed-limits 1ms,2ms --fixed-queues eth0=3", "port eth0: --fixed-limits gives 2 limits for the 1 queues"},
		{fixedQueues + "--fixed-limits 1ms,2ms --port-rate 2mbit", "the least for --fixed-limits is"},
		{fixedQueues + "--fixed-buffer 0B", "positive"},
		{"--queues 1/=fixed", "name is missing"},
	} {
		if _, err := completeServe(t, c[0]); err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("%s: got %v, want %q", c[0], err, c[1])
		}
	}
}

func TestOnlyFixedQueuesOpenNoOtherBackEnd(t *testing.T) {
	options, err := completeServe(t, "--queues fixed --fixed-queues 1")
	if err != nil {
		t.Fatal(err)
	}
	backend, err := options.queues.open(nil)
	if _, isFixed := backend.(*fixed.Backend); !isFixed || options.plugin.Layout.FirstMeter != 1 {
		t.Errorf("got %T and %v, with the layout %+v", backend, err, options.plugin.Layout)
	}

	options, err = completeServe(t, "--queues a/eth0=fixed --fixed-queues 1")
	if err != nil {
		t.Fatal(err)
	}
	kind := func(name string) auto.Kind {
		return options.queues.choice.ForPort(topology.Port{ID: topology.PortID{Switch: 10}, Name: name}, true)
	}
	if kind("eth0") != auto.Fixed || kind("eth1") != auto.TC || options.queues.allFixed() || options.plugin.Layout.FirstMeter == 1 {
		t.Errorf("one fixed port gave %+v and the layout %+v", options.queues.choice, options.plugin.Layout)
	}
}
