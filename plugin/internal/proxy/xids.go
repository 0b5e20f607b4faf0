package proxy

import "time"

// An id is remembered for at least one generation, since most messages are
// answered only if they fail.
const (
	generationTime = 30 * time.Second
	generationSize = 1 << 17

	// relayed marks the ids that stand for the upstream controller's.
	relayed = 1 << 31
)

// xids stands ids of its own in for another controller's, which may be any.
type xids struct {
	last              uint32
	current, previous map[uint32]uint32
	since             time.Time
}

// forget drops every id, but does not start from the first again.
func (x *xids) forget() { x.current, x.previous = nil, nil }

func (x *xids) standIn(theirs uint32) uint32 {
	// The parts of one request share an id.
	if original, known := x.current[x.last]; known && original == theirs {
		return x.last
	}
	if x.current == nil || len(x.current) >= generationSize || time.Since(x.since) > generationTime {
		x.previous, x.current, x.since = x.current, map[uint32]uint32{}, time.Now()
	}
	x.last = (x.last + 1) | relayed
	x.current[x.last] = theirs
	return x.last
}

func (x *xids) original(standIn uint32) (uint32, bool) {
	theirs, known := x.current[standIn]
	if !known {
		theirs, known = x.previous[standIn]
	}
	return theirs, known
}
