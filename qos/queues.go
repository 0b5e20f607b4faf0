package qos

import (
	"errors"
	"net/netip"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// Stream is the packets from one source to one IPv4 multicast group.
type Stream struct{ Source, Group netip.Addr }

// MAC returns the group's Ethernet address.
func (s Stream) MAC() openflow.MAC {
	group := s.Group.As4()
	return openflow.MAC{0x01, 0x00, 0x5e, group[1] & 0x7f, group[2], group[3]}
}

// QueueID numbers a port's queues from 1. Queue 0 takes all other traffic.
type QueueID uint32

// Queue is a stream's own queue on a port.
type Queue struct {
	ID     QueueID
	Stream Stream
	// Rate is guaranteed, whatever else the port carries.
	Rate topology.Rate
	// Depth is the most that can be in the queue or on its link at once.
	Depth topology.Size
}

// ErrSettling says that a port's set-up has just changed, and that asking again
// shortly should succeed.
var ErrSettling = errors.New("its queues are being set up")

// Queues is a back end that runs ports' queues. It is safe for concurrent use.
type Queues interface {
	// Ensure gives a port exactly these queues, repairing what others changed,
	// and says what the port can promise. With an error it promises nothing.
	Ensure(port topology.Port, queues []Queue) (Egress, error)
	// Release puts a port back as it was found, if it still exists.
	Release(port topology.PortID) error
}
