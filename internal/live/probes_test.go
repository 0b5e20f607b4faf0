package live

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/testenv"
)

const (
	probeEtherType = "\x88\xb5"
	// These are the destinations of the two kinds of probe.
	directProbe, floodedProbe = "\x01\x80\xc2\x00\x00\x0e", "\x0bmod\x00\x00"
)

// arrivedProbes returns the discovery probes that have come in on a wire since the last call.
func (w wire) arrivedProbes() (probes []string) {
	for buffer := make([]byte, 2000); ; {
		size, from, err := unix.Recvfrom(w.socket, buffer, unix.MSG_DONTWAIT)
		if err != nil {
			return probes
		}
		frame := buffer[:size]
		if from.(*unix.SockaddrLinklayer).Pkttype != unix.PACKET_OUTGOING && bytes.HasPrefix(frame[12:], []byte(probeEtherType)) {
			probes = append(probes, string(frame))
		}
	}
}

// Each probe has its own time and signature, so one that arrives on two interfaces has been forwarded.
func TestASwitchForwardsNoProbe(t *testing.T) {
	f := startNetwork(t, testenv.Spec{Switches: []string{"s1", "s2", "s3"}, Hosts: []string{"h1", "h2", "h3"}, Links: []testenv.Link{
		{A: "s1", B: "s2"}, {A: "s2", B: "s3"}, {A: "s1", B: "h1"}, {A: "s2", B: "h2"}, {A: "s3", B: "h3"},
	}})
	f.sh(t, "for switch in s1 s2 s3; do ip link set $switch up; done")
	wires := map[string]wire{}
	for _, name := range []string{"s1", "s2", "s3", "s1-eth1", "s2-eth1", "s2-eth2", "s3-eth1"} {
		wires[name] = f.openWire(t, "", name, true)
	}
	for _, host := range f.spec.Hosts {
		wires[host] = f.openWire(t, host, f.Interface(host), true)
	}
	arrivedOn := map[string][]string{}
	collect := func() {
		for name, w := range wires {
			for _, probe := range w.arrivedProbes() {
				arrivedOn[probe] = append(arrivedOn[probe], name)
			}
		}
	}
	awaitProbe := func(destination, name string) (found string) {
		eventually(t, func() string {
			collect()
			for probe, names := range arrivedOn {
				if probe[:len(destination)] == destination && slices.Contains(names, name) {
					found = probe
					return ""
				}
			}
			return fmt.Sprintf("no probe for %x has arrived on %s", destination, name)
		})
		return found
	}

	f.attach(t, lab.Options{})
	f.awaitLinks(t, 4)
	f.wantCopies(t, "h1", broadcastMAC, testEtherType, f.spec.Hosts...)
	awaitProbe(directProbe, "s2-eth1")
	// The switches flood by now. Probes of both kinds are sent to s2 again, by a host and over a link, as a bridge might do.
	for _, destination := range []string{directProbe, floodedProbe} {
		wires["h2"].send(t, 0, []byte(awaitProbe(destination, "h2")))
		relayed := awaitProbe(destination, "h1")
		arrivedOn[relayed] = slices.DeleteFunc(arrivedOn[relayed], func(name string) bool { return name == "h1" })
		wires["s1-eth1"].send(t, 0, []byte(relayed))
	}
	time.Sleep(300 * ms)
	collect()
	awaitProbe(floodedProbe, "s2-eth1")
	for probe, names := range arrivedOn {
		if len(names) != 1 || slices.Contains(f.spec.Switches, names[0]) {
			t.Fatalf("a probe for %x arrived on %v", probe[:6], names)
		}
	}
}
