package tc

import (
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/modacast/modacast/topology"
)

// becomeCard turns the port into a 1 Gbit/s network card.
func (f *fixture) becomeCard() {
	f.link = &netlink.Device{LinkAttrs: *f.link.Attrs()}
	f.port.Speed = topology.Gbit
}

// wantRefusal checks that the back end and an inspector refuse the port, and leave it alone.
func (f *fixture) wantRefusal(text string) {
	f.t.Helper()
	before := f.show()
	_, err := f.settle(session(1, 2))
	wantError(f.t, err, text)
	inspector := newInspector(f.backend.kernel)
	inspector.SetOptions(f.backend.options)
	found, err := inspector.Inspect(f.port)
	f.must(err)
	if found.Rate == nil {
		found.Rate = found.Qdisc
	}
	wantError(f.t, found.Rate, text)
	f.wantTree(before)
}

func (f *fixture) wantWarning(text string) {
	f.t.Helper()
	if got := f.backend.Describe(f.port.ID).Warnings; len(got) != 1 || !strings.Contains(got[0], text) {
		f.t.Errorf("the warnings are %q, want one with %q", got, text)
	}
}

func (f *fixture) wantFraming(class uint32, want classFraming) {
	f.t.Helper()
	if got := f.framings[f.class(class)]; got != want {
		f.t.Errorf("class %s charges %+v, want %+v", name(class), got, want)
	}
}

func (f *fixture) wantRates(rate, reservable topology.Rate) {
	f.t.Helper()
	f.ensure(session(1, 2))
	egress, err := f.try(session(1, 2))
	f.must(err)
	f.wantChanges()
	if built := topology.Rate(8 * f.class(handle(1, linkClass)).Rate); built != rate || egress.Rate != rate || egress.Reservable != reservable {
		f.t.Errorf("the link is limited to %v and promises %+v, want %v with %v reservable", built, egress, rate, reservable)
	}
}

func everyPortAt(rate topology.Rate) Options {
	return Options{Rate: func(topology.Port) topology.Rate { return rate }}
}

func TestStackedInterfaceNeedsConsent(t *testing.T) {
	for _, kind := range []string{"vxlan", "vlan", "bond", "team", "macvlan", "gretap", "a-future-kind"} {
		withPort(t, kind, limited(), func(_ *testing.T, f *fixture) {
			f.link = &netlink.GenericLink{LinkAttrs: *f.link.Attrs(), LinkType: kind}
			f.wantRefusal("--allow-stacked s1-eth1")
			f.backend.SetOptions(Options{AllowStacked: func(name string) bool { return name == "s1-eth1" }})
			f.ensure(session(1, 2))
			f.wantWarning("stacked interface (" + kind)
		})
	}
	withPort(t, "a bridge with a port", limited(), func(_ *testing.T, f *fixture) {
		f.link = &netlink.Bridge{LinkAttrs: *f.link.Attrs()}
		f.addPort(nil).link.Attrs().MasterIndex = f.link.Attrs().Index
		f.wantRefusal("--allow-stacked")
	})
}

func TestCard(t *testing.T) {
	const mbit = topology.Mbit
	withPort(t, "needs no limiter", nil, func(_ *testing.T, f *fixture) {
		f.becomeCard()
		// The kernel's default qdiscs have no handles.
		f.qdiscs = append(f.qdiscs, &netlink.GenericQdisc{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: 11, Parent: 1}, QdiscType: "fq_codel"})
		original := f.show()
		f.wantRates(950*mbit, 855*mbit*60/84)
		f.wantFraming(handle(1, linkClass), classFraming{ethernetFraming, ethernetFraming})
		f.wantFraming(handle(1, defaultClass), classFraming{ethernetFraming, ethernetFraming})
		f.wantFraming(handle(1, 2), classFraming{framing{mpu: 60}, ethernetFraming})
		f.release()
		f.wantTree(original)
	})
	withPort(t, "keeps qdiscs that were put on its queues", nil, func(_ *testing.T, f *fixture) {
		f.becomeCard()
		f.qdiscs = append(f.qdiscs, &netlink.GenericQdisc{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: 11, Parent: 1, Handle: 9 << 16}, QdiscType: "fq"})
		f.wantRefusal("on its transmit queues")
	})
	withPort(t, "takes a lower rate, and no higher one", nil, func(_ *testing.T, f *fixture) {
		f.becomeCard()
		f.backend.SetOptions(everyPortAt(2 * topology.Gbit))
		f.wantRefusal("--port-rate of 2 Gbit/s is above its wire's speed")
		f.backend.SetOptions(everyPortAt(140 * mbit))
		f.wantRates(140*mbit, 90*mbit)
	})
	withPort(t, "has a limiter above its speed", setup{tbfQdisc(2*topology.Gbit, 0)}, func(_ *testing.T, f *fixture) {
		f.becomeCard()
		f.wantRefusal("limiter's rate of 2 Gbit/s is above its wire's speed")
	})
	withPort(t, "has a speed that only its driver knows", nil, func(_ *testing.T, f *fixture) {
		f.becomeCard()
		f.port.Speed = 0
		f.mode = linkMode{speed: 2500 * mbit}
		f.wantRates(2375*mbit, 2375*mbit*90/100*60/84)
		f.wantFraming(handle(1, linkClass), classFraming{ethernetFraming, ethernetFraming})
	})
	withPort(t, "is slower than its switch states", nil, func(_ *testing.T, f *fixture) {
		f.becomeCard()
		f.mode = linkMode{speed: 100 * mbit}
		f.wantRates(95*mbit, 95*mbit*90/100*60/84)
	})
	withPort(t, "is half duplex", nil, func(_ *testing.T, f *fixture) {
		f.becomeCard()
		f.mode = linkMode{speed: 100 * mbit, halfDuplex: true}
		f.wantRefusal("half duplex")
	})
	withPort(t, "obeys PAUSE", nil, func(_ *testing.T, f *fixture) {
		f.becomeCard()
		f.pause = true
		f.ensure()
		f.wantWarning("PAUSE")
	})
	withPort(t, "has BIG TCP", nil, func(t *testing.T, f *fixture) {
		f.becomeCard()
		usual, _ := f.try()
		f.link.Attrs().GSOMaxSize = 3 * offloadSize
		big, _ := f.try()
		if more := topology.Gbit.Over(big.Blocking - usual.Blocking); more < 4*superFrame {
			t.Errorf("blocking grew by only %v", more)
		}
	})
	withPort(t, "has an earlier run's tree that counts no overhead", limited(), func(_ *testing.T, f *fixture) {
		f.ensure(session(1, 2))
		f.becomeCard()
		f.restart()
		f.ensure(session(1, 2))
		f.wantChanges("change class 1:f01", "change class 1:1", "change class 1:f00", "change class 1:2", "change qdisc 1002:0", "add filter 1:2")
		f.wantFraming(handle(1, linkClass), classFraming{ethernetFraming, ethernetFraming})
	})
}

func TestOperatorsRateSparesLimitersAndHoldPorts(t *testing.T) {
	withPort(t, "a limiter", limited(), func(_ *testing.T, f *fixture) {
		f.backend.SetOptions(everyPortAt(topology.Mbit))
		f.wantRates(10*topology.Mbit, 9*topology.Mbit)
	})
	withPort(t, "a hold agent's port", nil, func(_ *testing.T, f *fixture) {
		f.port.Name = "hold1"
		f.link.Attrs().Name = "hold1"
		f.backend.SetOptions(everyPortAt(topology.Mbit))
		f.wantRates(10*topology.Gbit, softwareLimit)
	})
}

func TestTapThatAnEarlierRunThrottledIsFreedInPlace(t *testing.T) {
	withPort(t, "10 Mbit/s", nil, func(t *testing.T, f *fixture) {
		f.port.Speed = 10 * topology.Mbit
		f.ensure(session(1, 2))
		f.link = &netlink.Tuntap{LinkAttrs: *f.link.Attrs()}
		f.restart()
		f.ensure(session(1, 2))
		if changes := strings.Join(f.linux.changes, ", "); strings.Contains(changes, "delete") {
			t.Errorf("the tree was rebuilt: %s", changes)
		}
		f.wantRates(10*topology.Gbit, softwareLimit)
	})
}

func TestCostliestFrame(t *testing.T) {
	for charges, want := range map[framing][2]int64{
		{}: {60, 60}, ethernetFraming: {60, 84}, {mpu: 200}: {60, 200}, {overhead: 32, atm: true}: {65, 159},
	} {
		if frame, charged := charges.costliest(); [2]int64{frame, charged} != want {
			t.Errorf("%+v charges %d B for %d B, want %v", charges, charged, frame, want)
		}
	}
}
