package apitest

import (
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/fixed"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

// Hardware says which switches of a fake network are hardware, and how their operator has set them up.
type Hardware struct {
	Switches []string
	Profile  fakenet.Hardware
	Settings fixed.Settings
}

// TypicalHardware returns typical switches whose queues 7, 6 and 5 are the sessions' classes.
func TypicalHardware(switches ...string) Hardware {
	return Hardware{Switches: switches, Profile: fakenet.TypicalHardware(), Settings: fixed.Settings{Queues: []qos.QueueID{7, 6, 5}}}
}

// Install gives the switches their profile. It must be called before the network has a controller.
func (h Hardware) Install(network *fakenet.Network) {
	for _, sw := range h.Switches {
		network.SetHardware(sw, h.Profile)
	}
}

// Layout returns the default layout. With hardware its meters start at 1, as they do for serve with fixed queues.
func (h Hardware) Layout() qos.Layout {
	layout := qos.DefaultLayout()
	if len(h.Switches) > 0 {
		layout.FirstMeter = 1
	}
	return layout
}

// Queues returns a back end that has fixed queues on the hardware switches, and a queue for each session on the others.
func (h Hardware) Queues(network *fakenet.Network) (qos.Queues, error) {
	if len(h.Switches) == 0 {
		return network.Queues(), nil
	}
	backend, err := fixed.New(fixed.Options{Settings: h.Settings})
	queues := mixedQueues{backend, network.Queues().(qos.QueueCounter), network.Queues(), map[openflow.DatapathID]bool{}}
	for _, sw := range h.Switches {
		queues.isHardware[network.ID(sw)] = true
	}
	return queues, err
}

type mixedQueues struct {
	*fixed.Backend
	qos.QueueCounter
	perSession qos.Queues
	isHardware map[openflow.DatapathID]bool
}

func (m mixedQueues) of(port topology.PortID) qos.Queues {
	if m.isHardware[port.Switch] {
		return m.Backend
	}
	return m.perSession
}

func (m mixedQueues) Ensure(port topology.Port, queues []qos.Queue) (qos.Egress, error) {
	return m.of(port.ID).Ensure(port, queues)
}

func (m mixedQueues) Release(port topology.PortID) error { return m.of(port).Release(port) }
