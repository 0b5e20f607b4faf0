package live

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/tc"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

// barePort is one end of a cable, with the tc back end on it and a packet socket
// to send from, as the userspace datapath has.
type barePort struct {
	*fixture
	topology.Port
	backend *tc.Backend
	link    netlink.Link
	socket  int
}

func openBarePort(t *testing.T, rate topology.Rate) *barePort {
	t.Helper()
	return takePort(t, startNetwork(t, testenv.Spec{Switches: []string{"s1", "s2"}, Links: []testenv.Link{{A: "s1", B: "s2", Rate: rate}}}))
}

// takePort opens the first port of s1.
func takePort(t *testing.T, f *fixture) *barePort {
	t.Helper()
	p := &barePort{fixture: f}
	check(t, p.Do("", func() (err error) {
		if p.link, err = netlink.LinkByName("s1-eth1"); err != nil {
			return err
		}
		if p.backend, err = tc.Open(); err != nil {
			return err
		}
		p.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		return err
	}))
	t.Cleanup(func() { check(t, errors.Join(p.backend.Close(), unix.Close(p.socket))) })
	p.Port = topology.Port{
		ID: topology.PortID{Switch: 1, Number: 1}, Name: "s1-eth1", MAC: openflow.MAC(p.link.Attrs().HardwareAddr), Speed: 10 * topology.Gbit,
	}
	return p
}

func (p *barePort) ensure(t *testing.T, queues ...qos.Queue) {
	t.Helper()
	eventually(t, func() string {
		if _, err := p.backend.Ensure(p.Port, queues); err != nil {
			return err.Error()
		}
		return ""
	})
}

func (p *barePort) send(t *testing.T, frame []byte) {
	t.Helper()
	check(t, unix.Sendto(p.socket, frame, 0, &unix.SockaddrLinklayer{Ifindex: p.link.Attrs().Index}))
}

// taken counts the frames that each queue has been given.
func (p *barePort) taken(t *testing.T) map[qos.QueueID]uint32 {
	t.Helper()
	taken := map[qos.QueueID]uint32{}
	check(t, p.Do("", func() error {
		classes, err := netlink.ClassList(p.link, 0)
		for _, class := range classes {
			if htb, ok := class.(*netlink.HtbClass); ok && htb.Level == 0 {
				taken[qos.QueueID(uint16(htb.Handle)-1)] = htb.Statistics.Basic.Packets + htb.Statistics.Queue.Qlen
			}
		}
		return err
	}))
	return taken
}

func vlanTag(kind, control uint16) []byte {
	return []byte{byte(kind >> 8), byte(kind), byte(control >> 8), byte(control)}
}

// frameOf returns a frame of 100 bytes with a stream's addresses, and these tags.
func frameOf(stream qos.Stream, tags ...[]byte) []byte {
	group, header := stream.MAC(), make([]byte, 8)
	if stream.Group.Is4() {
		header = make([]byte, 12)
	}
	return slices.Concat(group[:], net.HardwareAddr{2, 0, 0, 0, 0, 1}, slices.Concat(tags...),
		[]byte{byte(stream.EthType() >> 8), byte(stream.EthType())}, header, stream.Source.AsSlice(), stream.Group.AsSlice(), make([]byte, 100))[:100]
}

func TestFramesReachTheirOwnQueueAndNoOther(t *testing.T) {
	p := openBarePort(t, 0)
	var queues []qos.Queue
	for _, vlan := range []uint16{0, 7} {
		for _, addresses := range [][2]string{{"10.0.0.1", "239.1.2.3"}, {"fd00::1", "ff15::1:2"}} {
			stream := qos.Stream{Source: netip.MustParseAddr(addresses[0]), Group: netip.MustParseAddr(addresses[1]), VLAN: vlan}
			queues = append(queues, qos.Queue{ID: qos.QueueID(len(queues) + 1), Stream: stream, Rate: mbit, Depth: 3000})
		}
	}
	p.ensure(t, queues...)
	want := func(queue qos.QueueID, what string, frame []byte) {
		t.Helper()
		expected := p.taken(t)
		expected[queue]++
		p.send(t, frame)
		if got := p.taken(t); !maps.Equal(got, expected) {
			t.Errorf("%s: after % x the queues have taken %v, want %v", what, frame, got, expected)
		}
	}
	flipped := func(frame []byte, at int, bits byte) []byte {
		frame[at] ^= bits
		return frame
	}
	seven := vlanTag(unix.ETH_P_8021Q, 7)
	for _, queue := range queues {
		var tag []byte
		stream := queue.Stream
		if stream.VLAN != 0 {
			tag = seven
			want(queue.ID, "with a priority", frameOf(stream, vlanTag(unix.ETH_P_8021Q, 5<<13|7)))
			want(queue.ID, "with a service tag", frameOf(stream, vlanTag(unix.ETH_P_8021AD, 7)))
		}
		want(queue.ID, "plain", frameOf(stream, tag))
		want(queue.ID, "labelled", flipped(frameOf(stream, tag), 0, qos.LabelBit))
		stamped := func(first byte) []byte { return slices.Concat([]byte{first, 1, 2, 3, 4, 5}, frameOf(stream, tag)[6:]) }
		want(queue.ID, "stamped", stamped(qos.StampByte))
		want(queue.ID, "stamped and labelled", stamped(qos.StampByte^qos.LabelBit))
		want(0, "with no stamp's first byte", stamped(qos.StampByte^4))
		want(0, "to a unicast address", flipped(frameOf(stream, tag), 0, 1))
		want(0, "on another VLAN", frameOf(stream, vlanTag(unix.ETH_P_8021Q, 8)))
		want(0, "with a tag for priority alone", frameOf(stream, vlanTag(unix.ETH_P_8021Q, 0)))
		want(0, "with two tags", frameOf(stream, seven, seven))
		want(0, "cut short", frameOf(stream, tag)[:30])
		addressesAt := 14 + len(tag) + map[bool]int{true: 12, false: 8}[stream.Group.Is4()]
		for i := range stream.Group.BitLen() / 4 {
			want(0, "with another address", flipped(frameOf(stream, tag), addressesAt+i, 0x80))
		}
	}
	for probe, queue := range map[uint16]qos.QueueID{1: 1, 4: 4, topology.ProbeQueue: topology.ProbeQueue, 5: 0} {
		for _, tag := range [][]byte{nil, seven} {
			source := topology.ProbeMAC(probe)
			want(queue, "a probe", slices.Concat([]byte{1, 0x80, 0xc2, 0, 0, 0x0e}, source[:], tag, []byte{0x88, 0xcc}, make([]byte, 28)))
		}
	}

	p.ensure(t, queues[2:]...)
	want(0, "untagged where a tag is expected", frameOf(queues[0].Stream))
	want(0, "untagged where a tag is expected", frameOf(queues[1].Stream))
}

func TestAQueueChangesInPlaceAndCounts(t *testing.T) {
	const frames = 150
	p := openBarePort(t, 100*kbit)
	stream := qos.Stream{Source: netip.MustParseAddr("10.0.0.1"), Group: netip.MustParseAddr("239.1.2.3")}
	first := qos.Queue{ID: 1, Stream: stream, Rate: 16 * kbit, Depth: 34 * frames}
	second := qos.Queue{ID: 2, Stream: qos.Stream{Source: stream.Source, Group: stream.Group.Next()}, Rate: 64 * kbit, Depth: 340}
	p.ensure(t, first, second)
	for range frames {
		p.send(t, frameOf(stream))
	}

	changes := make(chan string, 1)
	go func() {
		out, _ := p.Exec(t.Context(), "", "timeout", "1", "stdbuf", "-oL", "tc", "monitor")
		changes <- out
	}()
	time.Sleep(400 * ms)
	first.Rate, second.Rate, first.Depth = second.Rate, first.Rate, 2*first.Depth
	p.ensure(t, first, second)
	for range frames {
		p.send(t, frameOf(stream))
		p.send(t, frameOf(second.Stream))
	}
	first.Depth = 340
	p.ensure(t, first, second)
	log := <-changes
	lowered, raised := strings.Index(log, "rate 16Kbit"), strings.Index(log, "rate 64Kbit")
	if lowered < 0 || raised < lowered || strings.Contains(log, "deleted") {
		t.Errorf("want one rate lowered and then one raised, got:\n%s", log)
	}
	eventually(t, func() string {
		counts, _ := p.backend.Count(p.ID)
		if shallow := counts[2]; counts[1] != (qos.QueueCount{Sent: 2 * frames}) || shallow.Dropped == 0 || shallow.Sent+shallow.Dropped != frames {
			return fmt.Sprintf("the counts are %v", counts)
		}
		return ""
	})
}

func TestAPortsIntakeIsThatOfItsRealSocket(t *testing.T) {
	p := openBarePort(t, 0)
	want := func(buffer int) {
		t.Helper()
		eventually(t, func() string {
			if egress, err := p.backend.Ensure(p.Port, nil); err != nil || egress.Intake != topology.Size(buffer/1280*500) {
				return fmt.Sprintf("a buffer of %d B was taken to hold %v: %v", buffer, egress.Intake, err)
			}
			return ""
		})
	}
	var switches int
	_, err := fmt.Sscan(p.sh(t, `ss -0 -m -O | sed -n 's/.*s1-eth1 .*,rb\([0-9]*\),.*/\1/p'`), &switches)
	check(t, err)
	want(switches)

	// The kernel doubles the size that it is given.
	check(t, unix.SetsockoptInt(p.socket, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 2*switches))
	check(t, unix.Bind(p.socket, &unix.SockaddrLinklayer{Ifindex: p.link.Attrs().Index}))
	time.Sleep(100 * ms)
	want(switches)
	p.sh(t, "ovs-vsctl del-port s1-eth1")
	want(4 * switches)
	check(t, unix.SetsockoptInt(p.socket, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 6400))
	want(12800)
}

// Mininet sets a link up again in steps, of which the first deletes the root. That may fall between two of our readings.
func TestAPortIsLeftAloneWhileAnotherSetsItUp(t *testing.T) {
	p := openBarePort(t, mbit)
	queue := qos.Queue{ID: 1, Stream: qos.Stream{Source: netip.MustParseAddr("10.0.0.1"), Group: netip.MustParseAddr("239.1.2.3")}, Rate: 16 * kbit, Depth: 3000}
	p.ensure(t, queue)
	p.ensure(t, queue)
	check(t, p.Do("", func() error {
		return netlink.QdiscDel(netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: p.link.Attrs().Index, Parent: netlink.HANDLE_ROOT}))
	}))
	for range 2 {
		if _, err := p.backend.Ensure(p.Port, []qos.Queue{queue}); !errors.Is(err, qos.ErrSettling) {
			t.Errorf("a port that has just been cleared gave %v", err)
		}
	}
	p.sh(t, "tc qdisc add dev s1-eth1 root handle 5: tbf rate 2mbit burst 3000 limit 9000")
	p.ensure(t, queue)
	if classes := p.sh(t, "tc class show dev s1-eth1"); !strings.Contains(classes, "1:f01 root rate 2Mbit") {
		t.Errorf("the new rate was not taken up:\n%s", classes)
	}
}
