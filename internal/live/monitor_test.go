package live

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv"
)

// markAsBestEffort acts as another program that sets the priority of a port's frames. HTB takes a frame's class from its
// priority before it asks any filter, so every frame then goes to the default class.
func (f *fixture) markAsBestEffort(t *testing.T, port string) {
	t.Helper()
	// priorityField is an offset into struct __sk_buff.
	const priorityField, defaultClass = 32, 1<<16 | 1
	marker, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.Mov.Imm(asm.R2, defaultClass),
		asm.StoreMem(asm.R1, priorityField, asm.R2, asm.Word),
		asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_UNSPEC)),
		asm.Return(),
	}})
	check(t, err)
	defer func() { check(t, marker.Close()) }()
	check(t, f.Do("", func() error {
		link, err := netlink.LinkByName(port)
		if err != nil {
			return err
		}
		return netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_MIN_EGRESS, Priority: 1, Protocol: unix.ETH_P_ALL},
			Fd:          marker.FD(), Name: "marker", DirectAction: true,
		})
	}))
}

func TestASessionSaysThatItsQueueIsBypassed(t *testing.T) {
	f := start(t, testenv.Spec{Switches: []string{"s1", "s2"}, Hosts: []string{"h1", "h2", "h3", "h4"}, Links: []testenv.Link{
		{A: "s1", B: "s2", Rate: 10 * mbit}, {A: "s1", B: "h1"},
		{A: "s2", B: "h2", Rate: 10 * mbit}, {A: "s2", B: "h3", Rate: 10 * mbit}, {A: "s2", B: "h4"},
	}})
	// The lab's back end does not read OVSDB, so it cannot know a port's type. Only the counters can show this bypass.
	f.sh(t, "ovs-vsctl set interface s2-eth4 type=afxdp-nonpmd options:xdp-mode=generic")
	f.sh(t, "tc qdisc replace dev s2-eth4 root handle 5: tbf rate 10mbit burst 15k latency 50ms")
	hasXDP := f.sh(t, "ovs-vsctl get interface s2-eth4 error") == "[]\n"
	untouched, marked, overXDP := steady(talk(1, "h1", "h2")), steady(talk(2, "h1", "h3")), steady(talk(3, "h1", "h4"))
	sessions := []lab.Session{untouched, marked}
	if hasXDP {
		sessions = append(sessions, overXDP)
	}
	for _, session := range sessions {
		eventually(t, func() string {
			if _, err := f.modacast.Add(t.Context(), session.Request(f.Network)); err != nil {
				return err.Error()
			}
			return ""
		})
	}
	awaitBypass := func(t *testing.T, session lab.Session) {
		t.Helper()
		f.awaitFault(t, session.Name, fmt.Sprintf("link s2->%v: its queue does not count the packets", f.Addr(session.Receivers[0])))
		f.awaitEventText(t, fmt.Sprintf("%s %s [] its queue does not count the packets", plugin.EventBroken, session.Name))
	}

	traces := f.during(t, 0, nil, sessions, func() {
		f.markAsBestEffort(t, "s2-eth3")
		t.Run("by another program's filter", func(t *testing.T) {
			awaitBypass(t, marked)
			f.sh(t, "tc filter del dev s2-eth3 egress prio 1")
			f.awaitFault(t, marked.Name, "")
		})
		t.Run("by AF_XDP", func(t *testing.T) {
			if !hasXDP {
				t.Skip("this machine has no AF_XDP")
			}
			awaitBypass(t, overXDP)
		})
	})
	for i, session := range sessions {
		if got := traces[i].Between("h1", session.Receivers[0]); got.Count < 10*got.Lost {
			t.Errorf("the packets of %s did not bypass their queue, but were lost: %+v", session.Name, got)
		}
	}
	if events := f.eventsSoFar(); strings.Contains(events, untouched.Name+" [] its queue does not count") {
		t.Errorf("a session whose queues work was reported too:\n%s", events)
	}
}

func TestALongLinkIsNotAtRiskWhileNothingWaits(t *testing.T) {
	const delay = 300 * ms
	f := start(t, twoSwitches(testenv.Link{A: "s1", B: "s2", Rate: 10 * mbit, Delay: delay}))
	session := steady(talk(1, "h1", "h2"))
	session.MaxDelay = delay + 3*allowance + 10*ms
	const longLink = 1
	if budget := f.add(t, session).Links[longLink].Budget; delay < budget*9/10 {
		t.Fatalf("the link's own delay must take over 90%% of its budget, which is %v", budget)
	}
	// Two probes in a row raise the alarm.
	var reading plugin.Reading
	trace := f.during(t, time.Second, nil, []lab.Session{session}, func() {
		eventually(t, func() string {
			status, err := f.modacast.Session(session.Name)
			check(t, err)
			if reading = status.Readings[longLink]; reading.Probes < 2 {
				return fmt.Sprintf("the link's readings are %+v", reading)
			}
			return ""
		})
	})[0]
	f.wantKept(t, session, trace)
	if events := f.eventsSoFar(); reading.Alarm != "" || reading.Worst < delay*9/10 || strings.Contains(events, string(plugin.EventAtRisk)) {
		t.Errorf("the link's readings are %+v, and the events are:\n%s", reading, events)
	}
}
