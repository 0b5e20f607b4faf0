package fixed

import (
	"fmt"

	"github.com/modacast/modacast/internal/ovs/htb"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const offloadWarning = "On Open vSwitch, a host's TCP offload can put a 64 kB packet ahead of a fixed queue, and the bounds allow for one frame only. " +
	"Split such packets with the TBF of docs/fixed-queues.md, or turn the hosts' offloads off, and give --fixed-frame 1518B. Or give --fixed-frame 70kB."

// standingWarnings returns the risks that a port has whatever its load is.
func standingWarnings(port topology.Port, settings Settings) (warnings []string) {
	if !port.Software {
		return nil
	}
	if settings.Frame == 0 {
		warnings = append(warnings, offloadWarning)
	}
	if most := carried(port.Speed); port.Speed > 0 && settings.Rate > most {
		warnings = append(warnings, fmt.Sprintf("HTB does not count a wire's overhead, so at %v a flood of small frames can queue in the card of %s, "+
			"ahead of the sessions. Lower its max-rate and its --port-rate to %v.", settings.Rate, port.Name, most))
	}
	return warnings
}

// bufferWarnings returns a warning for each class whose backlog fits in its assumed buffer only if the frames are large.
func (m *model) bufferWarnings(port string, queues []qos.Queue) (warnings []string) {
	if !m.bufferAssumed {
		return nil
	}
	for _, class := range m.egress.Classes.List {
		var backlog topology.Size
		for i := range queues {
			if queues[i].ID == class.Queue {
				backlog += queues[i].Depth
			}
		}
		if backlog > htb.Depth(defaultFrames) {
			warnings = append(warnings, fmt.Sprintf("Queue %d of %s is taken to hold %d frames, and its sessions' bursts can overflow that if their frames are small. "+
				"Give the bytes that it is sure to hold with --fixed-buffer.", class.Queue, port, defaultFrames))
		}
	}
	return warnings
}
