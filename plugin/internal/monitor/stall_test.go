package monitor

import (
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

type knownStalls map[openflow.DatapathID]time.Duration

func (knownStalls) Graph() *topology.Graph { return &topology.Graph{} }

func (k knownStalls) Stall(id openflow.DatapathID) (time.Duration, int) { return k[id], len(k) }

func TestTheStallNote(t *testing.T) {
	var link controller.Link
	link.Out.Switch = 1
	link.In.Switch = 2
	link.Hop.Allowance = 5 * time.Millisecond
	note := stallNote(knownStalls{1: 6 * time.Millisecond, 2: 9 * time.Millisecond}, &link)
	if !strings.Contains(note, "2 or its control channel stalled for 9ms") {
		t.Errorf("with a stall at the far end: %q", note)
	}
	if note := stallNote(knownStalls{1: 5 * time.Millisecond, 3: time.Second}, &link); !strings.Contains(note, "no stall") {
		t.Errorf("with a stall elsewhere: %q", note)
	}
	if note := stallNote(knownStalls{}, &link); note != "" {
		t.Errorf("with no probes: %q", note)
	}
}
