package qos

import (
	"errors"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// StampByte starts the destination address of a held session's frames between
// agents, with [LabelBit] flipped on a labelled tree. The other five bytes are the
// time at which the frame entered the network, so a stamp makes no frame longer.
const StampByte = 0x07

// Duty is what the agent beside a switch does for one tree of a held session. The
// switch sends it that tree's frames on the agent's port.
type Duty struct {
	Stream Stream
	// Labelled tells it from the duty for the session's other tree.
	Labelled bool
	// Stamp is set at the first switch. There frames come with the group's address,
	// [LabelBit] flipped if Labelled. The agent stamps each, and sends it back to the
	// switch if Onward. Elsewhere frames come stamped.
	Stamp, Onward bool
	Releases      []Release
	// Buffer is the most that can be held at once, in bytes of frames.
	Buffer topology.Size
}

// Release sends each frame out of a port, with the group's address back in place,
// at its stamp plus After, or at once if that has passed. A stream's frames leave
// a port in the order of their stamps, even across its two duties.
type Release struct {
	Port  openflow.PortNo
	Queue QueueID
	After time.Duration
}

// Holder is what the agent beside a switch can promise.
type Holder struct {
	// Port is the switch's port that leads to it.
	Port openflow.PortNo
	// Precision is how late it may be in stamping or releasing a frame.
	Precision time.Duration
	// ClockError is how far its clock is stated to be from the controller's, at most.
	ClockError time.Duration
	// Buffer and FramesPerSecond are what all of this switch's duties may take together.
	// A frame counts once for each time that it is sent.
	Buffer          topology.Size
	FramesPerSecond int
}

// HoldCount is what an agent has done for a stream since it first had a duty for it.
type HoldCount struct{ Stamped, Released, Late, Dropped uint64 }

// ErrNoAgent says that no agent is meant to be beside a switch.
var ErrNoAgent = errors.New("it has no agent to hold packets")

// Holders is a back end that runs switches' agents. It is safe for concurrent use,
// and one switch's agent never holds up another's.
type Holders interface {
	// Ensure gives a switch's agent exactly these duties, and says what it can promise.
	// ports are all that the switch has up. A duty that keeps its Stream and Labelled
	// is changed in place and loses no frame. With an error it promises nothing: that
	// wraps [ErrSettling] while the agent's port is being added.
	Ensure(sw topology.Switch, ports []topology.Port, duties []Duty) (Holder, error)
	// Count returns the counts of the streams that have duties there.
	Count(sw openflow.DatapathID) map[Stream]HoldCount
	// Release ends a switch's duties, and takes the agent's port off it.
	Release(sw openflow.DatapathID) error
	// Lost names a switch as soon as its agent is known to have died. It may be nil.
	Lost() <-chan openflow.DatapathID
}
