package qos

import (
	"time"

	"github.com/modacast/modacast/topology"
)

// MaxClasses is the most fixed queues that sessions can use on one port.
const MaxClasses = 8

// Class is a fixed queue that sessions share.
type Class struct {
	// Queue is the id by which set_queue selects it.
	Queue QueueID
	// Limit is the longest that a frame may spend in it, including the frame's own time on the wire.
	Limit time.Duration
	// Buffer is how much it holds.
	Buffer topology.Size
}

// Classes describes a port whose fixed queues are served in strict priority. It is never modified. It is compared
// by pointer, so a back end should return the same one for as long as nothing changes.
//
// A frame waits in class p for at most
//
//	(the other burst + the bursts of classes 1 to p) / (the service rate - the other rate - the rates of classes 1 to p-1)
//
// Sessions are admitted only while that is within every class's limit. So no admission changes another session's bound.
type Classes struct {
	// List has from 1 to [MaxClasses] classes, the highest priority first. Their limits rise.
	List []Class
	// Service is the rate at which the port is sure to send frames while any wait, counted as [Traffic] counts them.
	Service topology.Rate
	// Other covers all that can be sent ahead of a class without being booked: a lower frame that is already on the
	// wire, discovery's probes, and whatever the scheduler lets lower queues send out of turn.
	Other Traffic
}

// ClassLoads has the traffic that enters each class of a port, the highest priority first.
type ClassLoads [MaxClasses]Traffic

// Plus returns the sum of two loads.
func (l ClassLoads) Plus(other ClassLoads) ClassLoads {
	l.add(&other, 1)
	return l
}

func (l *ClassLoads) add(other *ClassLoads, sign int) {
	for i := range l {
		l[i].Rate += topology.Rate(sign) * other[i].Rate
		l[i].Burst += topology.Size(sign) * other[i].Burst
	}
}

// ClassUse is how much of a class's two resources its load takes.
type ClassUse struct {
	// Ahead is the most that can be served before one of the class's frames has left. Capacity is what the port
	// serves within the class's limit. The class keeps its limit while Ahead is no more than Capacity.
	Ahead, Capacity topology.Size
	// Backlog is the most that can wait in the class. No frame is lost while that is no more than its buffer.
	Backlog topology.Size
}

// Use returns what a load takes of each class.
func (c *Classes) Use(loads *ClassLoads) (use [MaxClasses]ClassUse) {
	above := c.Other
	for i, class := range c.List {
		above.Burst += loads[i].Burst
		// Over rounds up, which is safe for what is ahead but not for the capacity.
		use[i] = ClassUse{Ahead: above.Jittered(class.Limit).Burst, Capacity: c.Service.Over(class.Limit) - 1, Backlog: loads[i].Jittered(class.Limit).Burst}
		if i == 0 {
			// The highest class also carries discovery's probes.
			use[i].Backlog += topology.ProbeSize
		}
		above.Rate += loads[i].Rate
	}
	return use
}

// Overloaded returns the index of the first class that cannot keep its limit or its frames under a load, or -1
// if all can. An empty class is overloaded too if the classes above it leave it less than its limit needs.
func (c *Classes) Overloaded(loads *ClassLoads) int {
	use := c.Use(loads)
	for i := range loads {
		if i >= len(c.List) && loads[i] != (Traffic{}) {
			return len(c.List) - 1
		}
		if i < len(c.List) && (use[i].Ahead > use[i].Capacity || use[i].Backlog > c.List[i].Buffer) {
			return i
		}
	}
	return -1
}
