package cluster

import (
	"testing"

	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
)

type blockRecorder struct {
	plugin.App
	ports []plugin.BlockedPort
}

func (r *blockRecorder) PortsBlocked(ports []plugin.BlockedPort) { r.ports = ports }

func TestBlockedPortsReachOnlyTheLeader(t *testing.T) {
	board := NewSwitchboard(qos.DefaultLayout(), false)
	var listener plugin.BlockListener = board
	leader := &blockRecorder{}
	board.setLeader(&termApp{app: leader})
	listener.PortsBlocked([]plugin.BlockedPort{{Name: "up1"}})
	board.setLeader(nil)
	listener.PortsBlocked(nil)
	if len(leader.ports) != 1 {
		t.Errorf("the leader has %v, want the port of its own term", leader.ports)
	}
}
