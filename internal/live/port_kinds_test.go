package live

import (
	"context"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/tc"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

// onePortQueue is a session's queue, for a test that sends no frames.
func onePortQueue() qos.Queue {
	group := talk(1, "h1").Group
	return qos.Queue{ID: 1, Stream: qos.Stream{Source: netip.MustParseAddr("10.0.0.1"), Group: group}, Rate: 100 * kbit, Depth: 3000}
}

// addInterface makes the port stand for a new interface of s1 that states a speed. The script adds the
// interface. The test is skipped if the kernel lacks that kind of interface.
func (p *barePort) addInterface(t *testing.T, name string, speed topology.Rate, script string) {
	t.Helper()
	if _, err := p.Exec(t.Context(), "", "sh", "-ec", script); err != nil {
		t.Skip(err)
	}
	p.sh(t, "ip link set "+name+" up; ovs-vsctl add-port s1 "+name)
	check(t, p.Do("", func() (err error) {
		p.link, err = netlink.LinkByName(name)
		return err
	}))
	p.ID.Number++
	p.Name = name
	p.MAC = openflow.MAC(p.link.Attrs().HardwareAddr)
	p.Speed = speed
}

func (p *barePort) wantClass(t *testing.T, class string, texts ...string) {
	t.Helper()
	shown := p.sh(t, "tc -d class show dev "+p.Name+" classid "+class)
	for _, text := range texts {
		if !strings.Contains(shown, text) {
			t.Errorf("class %s lacks %q:\n%s", class, text, shown)
		}
	}
}

// checkStacked is a subtest for one kind of stacked interface, which the script adds under the kind's name.
func (p *barePort) checkStacked(t *testing.T, kind, script string) {
	t.Helper()
	t.Run(kind, func(t *testing.T) {
		p.addInterface(t, kind, 100*mbit, script)
		p.sh(t, "tc qdisc add dev "+kind+" root handle 5: tbf rate 1gbit burst 64k latency 50ms")
		p.backend.SetOptions(tc.Options{})
		_, err := p.backend.Ensure(p.Port, nil)
		wantError(t, err, "--allow-stacked "+kind)

		p.backend.SetOptions(tc.Options{AllowStacked: func(string) bool { return true }})
		_, err = p.backend.Ensure(p.Port, nil)
		wantError(t, err, "above its wire's speed")

		p.sh(t, "tc qdisc change dev "+kind+" root handle 5: tbf rate 10mbit burst 64k latency 50ms")
		p.ensure(t, onePortQueue())
		p.wantClass(t, "1:f01", "rate 10Mbit overhead 24", "mpu 84b")
		if warnings := p.backend.Describe(p.ID).Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], "stacked") {
			t.Errorf("the warnings are %q", warnings)
		}
	})
}

// checkVLANsAndBonds is for the guest, which has their modules.
func checkVLANsAndBonds(t *testing.T) {
	needLong(t)
	p := openBarePort(t, 0)
	p.sh(t, "modprobe -d /run bonding max_bonds=0")
	p.checkStacked(t, "vlan", "ip link add name trunk up type veth; ip link add name vlan link trunk type vlan id 7")
	p.checkStacked(t, "bond", "ip link add name bond type bond; ip link add name member master bond type veth")
}

func TestPortsOfOtherKinds(t *testing.T) {
	p := openBarePort(t, 0)
	p.checkStacked(t, "vxlan", "ip link add vxlan type vxlan id 7 dstport 4789 dev s2-eth1")
	p.checkStacked(t, "macvlan", "ip link add under type veth; ip link add macvlan link under type macvlan")
	t.Run("a tap that states 10 Mbit/s", func(t *testing.T) {
		p.addInterface(t, "tap", 10*mbit, "ip tuntap add tap mode tap")
		p.ensure(t, onePortQueue())
		p.wantClass(t, "1:f01", "rate 10Gbit")
	})
}

func TestALimitersOverheadIsKept(t *testing.T) {
	p := openBarePort(t, 0)
	for _, limiter := range []string{
		"htb default 1; tc class add dev s1-eth1 parent 5: classid 5:1 htb rate 2mbit overhead 40 mpu 96 linklayer atm",
		"tbf rate 2mbit burst 15k latency 50ms overhead 40 mpu 96 linklayer atm",
	} {
		p.sh(t, "tc qdisc add dev s1-eth1 root handle 5: "+limiter)
		original := p.queues(t)
		p.ensure(t, onePortQueue())
		p.wantClass(t, "1:f01", "overhead 40", "mpu 96b", "linklayer atm")
		p.wantClass(t, "1:1", "overhead 40", "mpu 96b", "linklayer atm")
		p.wantClass(t, "1:2", "rate 100Kbit ceil", "mpu 60b")
		check(t, p.backend.Release(p.ID))
		wantSame(t, "queues after the release", original, p.queues(t))
		p.sh(t, "tc qdisc del dev s1-eth1 root")
	}
}

func TestALimiterOutlivesARestartOfOpenVSwitch(t *testing.T) {
	p := openBarePort(t, 2*mbit)
	p.sh(t, "ip link set s1-eth1 alias uplink")
	original := p.queues(t)
	p.ensure(t, onePortQueue())
	// Open vSwitch reads the port again when its alias changes, and must leave the tree and the filter alone.
	p.sh(t, "ovs-vsctl set bridge s1 external_ids:round=1; tc filter show dev s1-eth1 egress | grep -q bpf")
	p.wantClass(t, "1:f01", "rate 2Mbit")
	p.backend.Leave(p.ID)

	p.restartOpenVSwitch(t)
	if left := p.sh(t, "tc qdisc show dev s1-eth1 root"); strings.Contains(left, "htb") {
		t.Log("this Open vSwitch leaves the tree, so the test deletes it")
		p.sh(t, "tc qdisc del dev s1-eth1 root")
	}
	p.ensure(t, onePortQueue())
	p.wantClass(t, "1:f01", "rate 2Mbit")
	check(t, p.backend.Release(p.ID))
	ofPort := func(lines []string) []string {
		return slices.DeleteFunc(lines, func(line string) bool { return !strings.HasPrefix(line, "s1-eth1") })
	}
	wantSame(t, "queues after the release", ofPort(original), ofPort(p.queues(t)))
	if shown := p.sh(t, "ip link show s1-eth1"); !strings.HasSuffix(shown, "alias uplink\n") {
		t.Errorf("the alias is not restored:\n%s", shown)
	}
}

// restartOpenVSwitch replaces ovs-vswitchd, and waits until the new daemon has configured the bridges.
func (f *fixture) restartOpenVSwitch(t *testing.T) {
	t.Helper()
	f.sh(t, `ovs-appctl exit; for try in $(seq 100); do [ -e "$OVS_RUNDIR/ovs-vswitchd.pid" ] || break; sleep 0.05; done`)
	options := []string{"--pidfile", "-vsyslog:off"}
	if !testenv.HasKernelDatapath() {
		options = append(options, "--disable-system")
	}
	// The daemon must outlive the test's context, because the network's clean-up needs it.
	_, err := f.Spawn(exec.CommandContext(context.WithoutCancel(t.Context()), "ovs-vswitchd", options...))
	check(t, err)
	f.sh(t, "ovs-vsctl --timeout=20 set bridge s1 external_ids:round=2")
}

func checkNetemsLossModel(t *testing.T) {
	p := openBarePort(t, 0)
	p.sh(t, "tc qdisc add dev s1-eth1 root handle 10: netem delay 5ms loss gemodel 1% 10%")
	original := p.queues(t)
	p.ensure(t, onePortQueue())
	if shown := p.sh(t, "tc qdisc show dev s1-eth1"); strings.Count(shown, "gemodel") != 4 || p.backend.Describe(p.ID).Delay != 5*ms {
		t.Errorf("the facts are %+v, and the qdiscs are:\n%s", p.backend.Describe(p.ID), shown)
	}
	check(t, p.backend.Release(p.ID))
	wantSame(t, "queues after the release", original, p.queues(t))

	p.sh(t, "tc qdisc change dev s1-eth1 root handle 10: netem slot 10ms 20ms")
	_, err := p.backend.Ensure(p.Port, nil)
	wantError(t, err, "without slot")
}
