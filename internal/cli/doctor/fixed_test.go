package doctor

import (
	"fmt"
	"strings"
	"testing"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/ovs/ovsclient"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

func TestQueuesThatAreNotInStrictPriority(t *testing.T) {
	port := fixedPort{queues: []qos.QueueID{5, 2, 0}, rate: 2 * topology.Mbit, mtu: usualMTU}
	for _, c := range []struct {
		name   string
		queue  int64
		config ovsclient.Strings
		want   string
	}{
		{"the least that Open vSwitch gives", 2, ovsclient.Strings{"priority": "1", "min-rate": "12000", "burst": "12512", "max-rate": "2000000"}, ""},
		{"a min-rate at the top", 5, ovsclient.Strings{"min-rate": "1000000"}, ""},
		{"a slow queue 0", 0, ovsclient.Strings{"priority": "7", "max-rate": "1000"}, ""},
		{"a missing queue", 2, nil, "it has no queue 2"},
		{"no row for queue 0", 0, nil, "queue 0 is served before queue 2"},
		{"no priority", 2, ovsclient.Strings{}, "queues 5 and 2 have the same priority"},
		{"beyond HTB's priorities", 2, ovsclient.Strings{"priority": "8"}, "queues 2 and 0 have the same priority"},
		{"inverted", 5, ovsclient.Strings{"priority": "3"}, "queue 2 is served before queue 5"},
		{"a min-rate", 0, ovsclient.Strings{"priority": "7", "min-rate": "13000"}, "the min-rate of queue 0"},
		{"a burst", 2, ovsclient.Strings{"priority": "1", "burst": "80000"}, "the burst of queue 2"},
		{"a max-rate", 5, ovsclient.Strings{"max-rate": "1000000"}, "the max-rate of queue 5"},
	} {
		t.Run(c.name, func(t *testing.T) {
			state := &ovsclient.State{Queues: map[ovsclient.UUID]ovsclient.Queue{
				"5": {}, "2": {OtherConfig: ovsclient.Strings{"priority": "1"}}, "0": {OtherConfig: ovsclient.Strings{"priority": "100"}},
			}}
			row := ovsclient.QoS{Queues: ovsclient.Map[int64, ovsclient.UUID]{5: "5", 2: "2", 0: "0"}}
			state.Queues[ovsclient.UUID(fmt.Sprint(c.queue))] = ovsclient.Queue{OtherConfig: c.config}
			if c.config == nil {
				delete(row.Queues, c.queue)
			}
			got := port.queueProblems(state, row)
			if len(got) != min(len(c.want), 1) || !strings.HasPrefix(strings.Join(got, ""), c.want) {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}

func TestFindingThePortToLoad(t *testing.T) {
	network := client.Topology{Switches: []client.Switch{
		{DatapathID: "0000000000000001", Ports: []client.Port{{Number: 1, Name: "eth1"}, {Number: 2, Name: "1/0/2"}}},
		{DatapathID: "00000000000000a2", Ports: []client.Port{{Number: 7, Name: "eth1"}}},
	}}
	for _, c := range [][2]string{
		{"a2/eth1", "{00000000000000a2 7}"}, {"1/0/2", "{0000000000000001 2}"}, {"1/1/0/2", "{0000000000000001 2}"},
		{"eth1", "2 ports have that name"}, {"eth9", "no port of that name"},
	} {
		if got := fmt.Sprint(findPort(network, c[0])); !strings.Contains(got, c[1]) {
			t.Errorf("%s: got %s, want %s", c[0], got, c[1])
		}
	}
}

func TestAnUntestedPriorityIsNoPass(t *testing.T) {
	e := &examiner{reported: map[string]bool{}}
	e.judgePair("eth1", client.QueuePair{Higher: 1, Verdict: "unknown"})
	e.judgePair("eth1", client.QueuePair{Higher: 1, Verdict: "uncounted"})
	e.testPriorities(t.Context(), "eth1")
	if len(e.Notes) != 0 || len(e.Warnings) != 2 || len(e.Faults) != 1 {
		t.Errorf("got %+v, want two warnings and a fault", e.Report)
	}
}
