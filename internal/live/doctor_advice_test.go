package live

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/modacast/modacast/internal/cli/doctor"
	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/internal/testutil/need"
	"github.com/modacast/modacast/testenv"
)

// awaitPing waits until h1 reaches h2.
func (p patient) awaitPing(t *testing.T) {
	t.Helper()
	eventually(t, func() string {
		if _, err := p.Exec(t.Context(), "h1", "ping", "-c1", "-W0.2", p.Addr("h2").String()); err != nil {
			return err.Error()
		}
		return ""
	})
}

func TestDoctorsAdviceCuresAndHarmsNothing(t *testing.T) {
	need.Programs(t, "nsenter")
	p := patient{startNetwork(t, pair()), program(t)}
	modacast, err := serve(t, p.Network, p.binary)
	check(t, err)
	modacast.awaitAPI(t)
	p.awaitPing(t)
	const other = `ovs-vsctl set bridge s2 controller=@c -- --id=@c create controller 'target="tcp:127.0.0.1:6633"' inactivity_probe=7000`
	for _, c := range []struct {
		name, mistake, flags string
		checks               []doctor.Check
		// unharmed is a command that must succeed after the cure.
		unharmed string
	}{
		{name: "OpenFlow 1.0 only", mistake: "ovs-vsctl set bridge s1 protocols=OpenFlow10", checks: []doctor.Check{doctor.Version}, unharmed: "ovs-ofctl show s1"},
		{name: "standalone", mistake: "ovs-vsctl set-fail-mode s1 standalone", checks: []doctor.Check{doctor.FailMode}},
		{
			name: "a plain bridge", mistake: "ovs-vsctl set-controller s2 ptcp:6654:127.0.0.1 -- del-fail-mode s2",
			checks: []doctor.Check{doctor.Controller, doctor.FailMode}, unharmed: "ovs-ofctl show tcp:127.0.0.1:6654",
		},
		{
			name: "another controller", mistake: other, flags: "--attach beside",
			checks: []doctor.Check{doctor.Controller}, unharmed: "ovs-vsctl list controller | grep 'inactivity_probe *: 7000'",
		},
		{
			name: "a way past the proxy", mistake: "ovs-vsctl set-controller s2 tcp:127.0.0.1:6633 tcp:127.0.0.1:6653 ptcp:6654:127.0.0.1", flags: "--attach proxy",
			checks: []doctor.Check{doctor.Controller}, unharmed: "ovs-ofctl show tcp:127.0.0.1:6654",
		},
		{
			name: "ssl beside another controller", mistake: "ovs-vsctl set-controller s2 ssl:127.0.0.1:6653 tcp:127.0.0.1:6633",
			checks: []doctor.Check{doctor.Controller}, unharmed: "test $(ovs-vsctl get-controller s2 | grep -c -e ^tcp: -e ^ssl:) = 2",
		},
		{name: "one id twice", mistake: "ovs-vsctl set bridge s2 other_config:datapath-id=0000000000000001", checks: []doctor.Check{doctor.DatapathID}},
		{name: "a missing interface", mistake: "ovs-vsctl add-port s1 gone", checks: []doctor.Check{doctor.OpenVSwitch}},
		{
			name: "a bond's missing member", mistake: "ip link add member type veth; ovs-vsctl add-bond s1 bond member gone",
			checks: []doctor.Check{doctor.OpenVSwitch}, unharmed: "ovs-vsctl iface-to-br member",
		},
		{name: "a foreign qdisc", mistake: "tc qdisc replace dev member root handle 7: htb", checks: []doctor.Check{doctor.Qdisc}},
		{name: "a foreign QoS", mistake: "ovs-vsctl set port s2-eth2 qos=@q -- --id=@q create qos type=linux-htb", checks: []doctor.Check{doctor.Qdisc}},
		{name: "an unknown rate", mistake: "ip link add card up type bridge; ovs-vsctl add-port s1 card", checks: []doctor.Check{doctor.LinkRate}},
	} {
		t.Run(c.name, func(t *testing.T) {
			p.sh(t, c.mistake)
			faults := p.examine(t, "DOCTOR "+c.flags).Faults
			if !slices.EqualFunc(faults, c.checks, func(f doctor.Finding, check doctor.Check) bool { return f.Check == check && f.Command != "" }) {
				t.Fatalf("got %+v, want commands for %v", faults, c.checks)
			}
			// The last command comes first, because no command may rely on the one before it.
			for _, fault := range slices.Backward(faults) {
				p.sh(t, "RATE=10mbit; "+fault.Command)
				p.wantWell(t, "DOCTOR "+c.flags)
			}
			p.sh(t, c.unharmed)
			p.awaitPing(t)
		})
	}

	t.Run("checksum offload", func(t *testing.T) {
		_, err := p.Exec(t.Context(), "h2", "ethtool", "-K", "h2-eth1", "tx", "on")
		check(t, err)
		p.cure(t, "DOCTOR", doctor.Offload, "s2-eth2")
		p.awaitPing(t)
	})

	t.Run("a stacked interface", func(t *testing.T) {
		p.sh(t, "ip link add under type veth; ip link add upper link under type macvlan; ovs-vsctl add-port s1 upper")
		if fault := p.wantFault(t, "DOCTOR", doctor.Stacked, "upper"); fault.Command != "" || !strings.Contains(fault.Fix, "--allow-stacked upper") {
			t.Errorf("only consent can fix %+v", fault)
		}
		p.wantWell(t, "DOCTOR --allow-stacked upper --port-rate upper=10mbit")
		p.awaitWarnings(t, "DOCTOR --allow-stacked upper --port-rate upper=10mbit", "port-risk upper")
		p.sh(t, "ovs-vsctl del-port upper")
	})

	t.Run("a damaged record of qdiscs", func(t *testing.T) {
		p.sh(t, "ip link add noted type veth; ip link set noted alias modacast-qdisc:damaged; ovs-vsctl add-port s1 noted")
		if fault := p.wantFault(t, "DOCTOR", doctor.Qdisc, "noted"); fault.Command != "" {
			t.Errorf("there is no qdisc to delete: %+v", fault)
		}
		p.sh(t, "ovs-vsctl del-port noted")
	})

	t.Run("a port's own queue is not replaced", func(t *testing.T) {
		p.sh(t, "tc qdisc replace dev card root handle 9: pfifo limit 20")
		if fault := p.wantFault(t, "DOCTOR", doctor.LinkRate, "card"); fault.Command != "" {
			t.Errorf("the link would lose its queue: %+v", fault)
		}
	})
}

// A controller that runs STP, as os-ken does, blocks a port with one flow at the highest priority.
func TestDoctorNeverOffersToDeleteAFlowThatBlocksALoop(t *testing.T) {
	p := patient{startNetwork(t, pair()), program(t)}
	p.sh(t, "ovs-ofctl -O OpenFlow13 add-flow s1 priority=65534,in_port=1,actions=drop")
	fault := p.wantFault(t, "DOCTOR", doctor.Flows, "s1")
	if fault.Command != "" || strings.Contains(fault.Fix, "del-flows") {
		t.Errorf("following %+v would start a storm", fault)
	}
}

func TestDoctorsPriorityPassesOverAnothersFlow(t *testing.T) {
	needLong(t)
	p := patient{startNetwork(t, pair()), program(t)}
	p.sh(t, "ovs-ofctl -O OpenFlow13 add-flow s1 cookie=7,priority=61000,udp,nw_dst=239.0.0.0/8,actions=drop")
	fault := p.wantFault(t, "DOCTOR", doctor.Flows, "s1")
	option := regexp.MustCompile(`--priority \d+`).FindString(fault.Fix)
	p.wantWell(t, "DOCTOR "+option)
	modacast, err := serve(t, p.Network, p.binary, strings.Fields(option)...)
	check(t, err)
	modacast.awaitAPI(t)
	session := talk(1, "h1", "h2")
	var admitted api.Session
	modacast.session(t, 0, &admitted, addLine(p.Network, session))
	for _, breach := range session.Breaches(promisesOf(p.Network, session, admitted), p.run(t, 500*ms, nil, session)[0]) {
		t.Error(breach)
	}
	p.sh(t, "ovs-ofctl -O OpenFlow13 dump-flows s1 | grep cookie=0x7,")
	p.awaitPing(t)
}

func TestDoctorOnStockMininet(t *testing.T) {
	needNetwork(t)
	need.Programs(t, "mn")
	mininet, err := testenv.StartMininet(t.Context(), nil,
		"mn", "--switch", "ovs,datapath=user", "--controller", "remote,ip=127.0.0.1,port=6653", "--topo", "linear,3")
	check(t, err)
	t.Cleanup(func() { check(t, mininet.Close()) })
	p := patient{&fixture{Network: mininet.Network}, program(t)}
	p.sh(t, "ovs-vsctl get-controller s1 | grep ptcp:")
	for _, mode := range []string{"embedded", "proxy"} {
		report := p.examine(t, "DOCTOR --attach "+mode)
		for _, finding := range slices.Concat(report.Faults, report.Notes) {
			if strings.Contains(finding.Problem, "ptcp") {
				t.Errorf("with --attach %s, the listener is taken for a controller: %+v", mode, finding)
			}
		}
	}

	// Mininet gives this id to all of a1, c1 and e1.
	p.sh(t, "for switch in s2 s3; do ovs-vsctl set bridge $switch other_config:datapath-id=0000000000000001; done")
	duplicates := func() []doctor.Finding {
		return slices.DeleteFunc(p.examine(t, "DOCTOR").Faults, func(f doctor.Finding) bool { return f.Check != doctor.DatapathID })
	}
	faults := duplicates()
	for _, fault := range faults {
		p.sh(t, fault.Command)
	}
	if left := duplicates(); len(faults) != 2 || len(left) != 0 {
		t.Errorf("the fixes for %+v left %+v", faults, left)
	}
}
