package topology_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// asking returns a discovery that is seeking two hosts, and the frames that it has sent.
func asking(start time.Time) (d *topology.Discovery, now time.Time, frames [][]byte) {
	d = topology.NewDiscovery(start)
	d.AddSwitch(1, start)
	d.Receive(1, &openflow.Page[openflow.Port]{Entries: []openflow.Port{{Number: 1}, {Number: 2}}}, start)
	d.Watch(netip.MustParseAddr("10.0.0.1"), 0, start)
	d.Watch(netip.MustParseAddr("fd00::1"), 7, start)
	for now = start; now.Sub(start) < time.Second; now = now.Add(100 * time.Millisecond) {
		messages, _ := d.Due(now)
		for _, out := range messages {
			if packet, ok := out.Message.(*openflow.PacketOut); ok {
				frames = append(frames, packet.Data)
			}
		}
	}
	return d, now, frames
}

// The seeds are signed with another's key, so nothing that is made of them may count.
func FuzzFrame(f *testing.F) {
	start := time.Now()
	_, _, frames := asking(start)
	for _, frame := range frames {
		f.Add(frame)
		// An answer goes to the address that the question came from.
		f.Add(append(append(frame[6:12:12], frame[:6]...), frame[12:]...))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		d, now, _ := asking(start)
		for _, port := range []openflow.PortNo{1, 2, openflow.PortController} {
			d.Receive(1, &openflow.PacketIn{Match: openflow.Match{InPort: port}, Data: frame}, now)
		}
		if g := d.Graph(); len(g.Links)+len(g.Hosts) > 0 {
			t.Fatalf("it gave %+v", g)
		}
	})
}
