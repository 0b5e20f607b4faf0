package live

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/tc"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

var (
	e1000Cards  = cardPair{1, "e1000", "e1000"}
	e1000eCards = cardPair{2, "e1000e", "e1000e"}
	// These have several transmit queues. QEMU gives a virtio card several only on a tap of the host.
	vmxnet3Cards = cardPair{3, "vmxnet3", "vmxnet3"}
	// These state no speed until ethtool gives them one, and then state any.
	virtioCards = cardPair{4, "virtio-net-pci", "virtio_net"}

	// cardPort is s1-eth1, the card by which the session leaves s1.
	cardPort = topology.PortID{Switch: 1, Number: 1}
)

// TestEmulatedCards runs modacast on real drivers and the kernel datapath. Each of its two parts boots a guest.
func TestEmulatedCards(t *testing.T) {
	needLong(t)
	t.Run("OneQueue", checkCardsWithOneQueue)
	t.Run("ManyQueues", checkCardsWithManyQueues)
}

func checkCardsWithManyQueues(t *testing.T) {
	if !inGuest() {
		runInQEMU(t, twoProcessors, vmxnet3Cards)
		return
	}
	c := startCardLab(t, vmxnet3Cards, "fq_codel", "")
	// This guest is slow by its own clock, and the session must be admitted whatever delays it measures.
	c.session.MaxDelay, c.session.MaxSkew = 10*time.Second, 0
	c.checkDefaultQdisc(t, "qdisc mq 0: root")
	c.checkQdiscUnderMQ(t)
}

func checkCardsWithOneQueue(t *testing.T) {
	if !inGuest() {
		runInQEMU(t, steadyProcessor, e1000Cards, e1000eCards, virtioCards)
		return
	}
	t.Run("e1000", func(t *testing.T) {
		c := startCardLab(t, e1000Cards, "pfifo_fast", "")
		c.checkDefaultQdisc(t, "qdisc pfifo_fast 0: root")
		c.checkFastLimiter(t)
	})
	t.Run("e1000e", func(t *testing.T) {
		c := startCardLab(t, e1000eCards, "fq_codel", "")
		c.checkDefaultQdisc(t, "qdisc fq_codel 0: root")
		c.checkPause(t)
		c.checkBigTCP(t)
	})
	t.Run("UnknownSpeed", checkUnknownSpeed)
	t.Run("Speeds", checkCardSpeeds)
	t.Run("Flood", checkCardFlood)
}

// cardLab is the line h1-s1-s2-h2, in which a pair of cards joins the switches. f1 can flood f2 across them.
type cardLab struct {
	*fixture
	backend interface{ SetOptions(tc.Options) }
	session lab.Session
	// original is the traffic control of s1's card before modacast started.
	original string
}

// startCardLab starts the network and modacast. The kernel gives the cards a default qdisc of the named kind.
// Unless settings is empty, both cards get it from `ethtool -s`.
func startCardLab(t *testing.T, cards cardPair, defaultQdisc, settings string) *cardLab {
	t.Helper()
	c := &cardLab{session: talk(1, "h1", "h2")}
	c.fixture = startNetwork(t, testenv.Spec{
		Switches: []string{"s1", "s2"}, Hosts: []string{"h1", "h2", "f1", "f2"}, KernelDatapath: true,
		Links: []testenv.Link{{A: "s1", B: "s2"}, {A: "s1", B: "h1"}, {A: "s2", B: "h2"}, {A: "s1", B: "f1"}, {A: "s2", B: "f2"}},
	})
	check(t, os.WriteFile("/proc/sys/net/core/default_qdisc", []byte(defaultQdisc), 0))
	c.sh(t, "ovs-vsctl del-port s1-eth1 -- del-port s2-eth1; ip link del s1-eth1")
	for end, bridge := range c.spec.Switches {
		port := bridge + "-eth1"
		c.borrowCard(t, cards, end, port)
		if settings != "" {
			c.sh(t, "ethtool -s "+port+" "+settings)
		}
		c.sh(t, fmt.Sprintf("ip link set %s up; ovs-vsctl add-port %s %[1]s -- set interface %[1]s ofport_request=1", port, bridge))
	}
	eventually(t, func() string {
		if shown := c.sh(t, "ip link show s1-eth1; ip link show s2-eth1"); strings.Count(shown, "LOWER_UP") != 2 {
			return "the cards have no link:\n" + shown
		}
		return ""
	})
	c.original = c.trafficControl(t)
	c.attach(t, lab.Options{Allowance: guestAllowance, Configure: func(config *plugin.Config) {
		c.backend = config.Queues.(interface{ SetOptions(tc.Options) })
	}})
	return c
}

// borrowCard moves a card among the switches, under a new name, until the test ends.
func (c *cardLab) borrowCard(t *testing.T, cards cardPair, end int, name string) {
	t.Helper()
	home, err := netns.Get()
	check(t, err)
	var switches netns.NsHandle
	check(t, c.Do("", func() (err error) {
		switches, err = netns.Get()
		return err
	}))
	t.Cleanup(func() { check(t, errors.Join(home.Close(), switches.Close())) })
	links, err := netlink.LinkList()
	check(t, err)
	i := slices.IndexFunc(links, func(link netlink.Link) bool { return bytes.Equal(link.Attrs().HardwareAddr, cards.mac(end)) })
	if i < 0 {
		t.Fatalf("the guest has no %s card at %v", cards.device, cards.mac(end))
	}
	check(t, netlink.LinkSetNsFd(links[i], int(switches)))
	c.sh(t, "ip link set "+links[i].Attrs().Name+" name "+name)
	t.Cleanup(func() {
		check(t, c.Do("", func() error {
			link, err := netlink.LinkByName(name)
			if err != nil {
				return err
			}
			return errors.Join(netlink.LinkSetDown(link), netlink.LinkSetName(link, links[i].Attrs().Name), netlink.LinkSetNsFd(link, int(home)))
		}))
	})
}

// trafficControl shows the qdiscs and classes of s1's card.
func (c *cardLab) trafficControl(t *testing.T) string {
	t.Helper()
	return counters.ReplaceAllString(c.sh(t, "tc -d qdisc show dev s1-eth1; tc -d class show dev s1-eth1"), "")
}

// admit waits until the session is admitted.
func (c *cardLab) admit(t *testing.T) {
	t.Helper()
	eventually(t, func() string {
		if _, err := c.modacast.Add(t.Context(), c.session.Request(c.Network)); err != nil {
			return err.Error()
		}
		return ""
	})
}

// awaitRefusal waits until the session would be refused with this text, and then checks that it is.
func (c *cardLab) awaitRefusal(t *testing.T, text string) {
	t.Helper()
	eventually(t, func() string {
		if _, err := c.modacast.Preview(t.Context(), c.session.Request(c.Network)); err == nil || !strings.Contains(err.Error(), text) {
			return fmt.Sprintf("got %v, want a refusal with %q", err, text)
		}
		return ""
	})
	_, err := c.modacast.Add(t.Context(), c.session.Request(c.Network))
	wantError(t, err, text)
}

// awaitEgress waits until what s1's card can guarantee passes a check, and returns it.
func (c *cardLab) awaitEgress(t *testing.T, wanted func(qos.Egress) bool) (egress qos.Egress) {
	t.Helper()
	eventually(t, func() string {
		var err error
		egress, err = c.modacast.Snapshot().Egress(cardPort)
		if err != nil || !wanted(egress) {
			return fmt.Sprintf("the card guarantees %+v (%v)", egress, err)
		}
		return ""
	})
	return egress
}

// wantClasses checks the kernel's classes while the session crosses the card. The rate is as tc prints it.
func (c *cardLab) wantClasses(t *testing.T, rate string) {
	t.Helper()
	port := &barePort{fixture: c.fixture, Port: topology.Port{Name: "s1-eth1"}}
	port.wantClass(t, "1:f01", "rate "+rate+" overhead 24", "mpu 84b")
	port.wantClass(t, "1:1", "overhead 24 ceil "+rate, "mpu 84b")
	port.wantClass(t, "1:2", "ceil "+rate, "mpu 60b", "mpu 84b")
}

// wantDelivery checks that the session's packets all arrive, and that they pass through its class on the card.
func (c *cardLab) wantDelivery(t *testing.T) {
	t.Helper()
	port := &barePort{fixture: c.fixture}
	check(t, c.Do("", func() (err error) {
		port.link, err = netlink.LinkByName("s1-eth1")
		return err
	}))
	before := port.taken(t)[1]
	got := c.run(t, time.Second, nil, c.session)[0].Between("h1", "h2")
	if queued := int(port.taken(t)[1] - before); got.Count == 0 || got.Lost > 0 || queued < got.Count {
		t.Errorf("the session's class took %d frames, and the receiver got %+v", queued, got)
	}
}

func (c *cardLab) awaitOriginal(t *testing.T) {
	t.Helper()
	eventually(t, func() string {
		if shown := c.trafficControl(t); shown != c.original {
			return "the card has:\n" + shown + "and had:\n" + c.original
		}
		return ""
	})
}

// checkDefaultQdisc carries a session on a 1 Gbit/s card that nobody has configured, and then gives the card back.
func (c *cardLab) checkDefaultQdisc(t *testing.T, root string) {
	const rate = 950 * mbit
	if !strings.Contains(c.original, root) {
		t.Fatalf("the card does not start with %q:\n%s", root, c.original)
	}
	c.admit(t)
	c.wantClasses(t, "950Mbit")
	egress := c.awaitEgress(t, func(e qos.Egress) bool { return e.Rate == rate })
	t.Logf("the card guarantees %+v", egress)
	if want := rate * 90 / 100 * 60 / 84; egress.Reservable != want {
		t.Errorf("%v is reservable, want %v", egress.Reservable, want)
	}
	c.wantDelivery(t)
	c.remove(t, c.session.Name)
	c.awaitOriginal(t)
	c.ping(t, "f1", "f2")
}

func (c *cardLab) checkFastLimiter(t *testing.T) {
	c.sh(t, "tc qdisc add dev s1-eth1 root handle 5: tbf rate 2gbit burst 64k latency 50ms")
	c.awaitRefusal(t, "rate of 2 Gbit/s is above its wire's speed of 1 Gbit/s")
	c.sh(t, "tc qdisc change dev s1-eth1 root handle 5: tbf rate 1gbit burst 64k latency 50ms")
	c.admit(t)
	c.wantClasses(t, "950Mbit")
}

func (c *cardLab) checkQdiscUnderMQ(t *testing.T) {
	c.sh(t, "tc qdisc add dev s1-eth1 root handle 5: mq; tc qdisc add dev s1-eth1 parent 5:2 handle 6: pfifo limit 50")
	c.original = c.trafficControl(t)
	c.awaitRefusal(t, "it has a mq qdisc")
	c.awaitOriginal(t)
}

func (c *cardLab) checkPause(t *testing.T) {
	awaitWarnings := func(want int) {
		t.Helper()
		eventually(t, func() string {
			status, err := c.modacast.Session(c.session.Name)
			check(t, err)
			if strings.Count(strings.Join(status.Warnings, "\n"), "s1-eth1 is set to obey PAUSE") != want || status.Fault != nil {
				return fmt.Sprintf("the fault is %v and the warnings are %q, with\n%s", status.Fault, status.Warnings, c.sh(t, "ethtool -a s1-eth1"))
			}
			return ""
		})
	}
	// The driver obeys PAUSE by default.
	c.admit(t)
	awaitWarnings(1)
	// This is the command that the warning gives.
	c.sh(t, "ethtool -A s1-eth1 autoneg off rx off")
	awaitWarnings(0)
	c.wantDelivery(t)
	c.sh(t, "ethtool -A s1-eth1 autoneg off rx on")
	awaitWarnings(1)
}

// checkBigTCP triples the largest packet. The e1000e driver takes no larger gso_max_size, so the card
// gets a larger gro_max_size, and the receiver's veth gets the gso_max_size.
func (c *cardLab) checkBigTCP(t *testing.T) {
	_, err := c.Exec(t.Context(), "", "ip", "link", "set", "s1-eth1", "gso_max_size", "196608")
	t.Logf("a larger gso_max_size on the card gives: %v", err)
	for _, port := range []struct {
		id      topology.PortID
		setting string
		// more is the wire's time for two packets of 92 more full frames each.
		more time.Duration
	}{
		{cardPort, "s1-eth1 gro_max_size", topology.Gbit.TimeFor(2 * 92 * (1518 + 24))},
		{topology.PortID{Switch: 2, Number: 2}, "s2-eth2 gso_max_size", (10 * topology.Gbit).TimeFor(2 * 92 * 1518)},
	} {
		usual, err := c.modacast.Snapshot().Egress(port.id)
		check(t, err)
		c.sh(t, "ip link set "+port.setting+" 196608")
		eventually(t, func() string {
			big, err := c.modacast.Snapshot().Egress(port.id)
			finding := fmt.Sprintf("with %s tripled, blocking went from %v to %v", port.setting, usual.Blocking, big.Blocking)
			if err != nil || (big.Blocking-usual.Blocking-port.more).Abs() > time.Microsecond {
				return fmt.Sprintf("%s (%v), want %v more", finding, err, port.more)
			}
			t.Log(finding)
			return ""
		})
	}
}

func checkUnknownSpeed(t *testing.T) {
	c := startCardLab(t, virtioCards, "fq_codel", "")
	c.awaitRefusal(t, "give it a rate with --port-rate")
	c.awaitOriginal(t)
	c.backend.SetOptions(tc.Options{Rate: func(topology.Port) topology.Rate { return 20 * mbit }})
	c.admit(t)
	c.awaitEgress(t, func(e qos.Egress) bool { return e.Rate == 20*mbit })
	c.wantDelivery(t)
	c.remove(t, c.session.Name)
	c.awaitOriginal(t)
}

// checkCardSpeeds changes a card's speed under a session. Open vSwitch 3.1 reports no speed for 2.5 or 25 Gbit/s.
func checkCardSpeeds(t *testing.T) {
	c := startCardLab(t, virtioCards, "fq_codel", "speed 25000 duplex full")
	c.admit(t)
	c.wantClasses(t, "23750Mbit")

	c.sh(t, "ethtool -s s1-eth1 speed 100 duplex full")
	c.awaitEgress(t, func(e qos.Egress) bool { return e.Rate == 95*mbit })
	c.wantClasses(t, "95Mbit")

	c.sh(t, "ethtool -s s1-eth1 speed 100 duplex half")
	c.awaitFault(t, c.session.Name, "half duplex")
}

// checkCardFlood offers a 10 Mbit/s card half as much again as its wire could carry. QEMU would pass all
// of that, so the test counts what reaches the far card, as a wire would charge for it.
func checkCardFlood(t *testing.T) {
	// A tree that charged no overhead would send 99% of the wire's speed in frames of this size.
	const wire, frame, wireOverhead = 10 * mbit, 600, 24
	c := startCardLab(t, virtioCards, "fq_codel", "speed 10 duplex full")
	// The flood's own frames wait for over 500 ms.
	c.session.MaxDelay, c.session.MaxSkew = 350*ms, 0
	c.admit(t)
	c.wantClasses(t, "9500Kbit")
	c.ping(t, "f1", "f2")

	t.Logf("the card guarantees %+v", c.awaitEgress(t, func(e qos.Egress) bool { return e.Rate == wire*95/100 }))
	keepBusy(t)
	flood := []testenv.Flood{{From: "f1", To: "f2", Rate: wire * 3 / 2, Frame: frame}}
	trace := c.during(t, 4*time.Second, flood, []lab.Session{c.session}, func() {
		start := time.Now()
		before := c.received(t, "s2-eth1")
		time.Sleep(3 * time.Second)
		after := c.received(t, "s2-eth1")
		load := topology.Size(after.RxBytes - before.RxBytes + wireOverhead*(after.RxPackets-before.RxPackets)).Per(time.Since(start))
		t.Logf("the wire would have carried %v", load)
		if load < wire*90/100 || load > wire*96/100 {
			t.Error("that is not 95% of its speed")
		}
	})[0]
	t.Logf("with a reservation: %+v", trace.Between("h1", "h2"))
	c.wantKept(t, c.session, trace)
	if !slices.Contains(c.overflowingPorts(t), "s1-eth1") {
		t.Error("the flood did not overflow the card's queue")
	}
}
