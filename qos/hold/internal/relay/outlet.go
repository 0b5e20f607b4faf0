package relay

import "math"

const never instant = math.MaxInt64

// outlet is where a stream leaves by one interface. It merges the frames of the
// stream's two duties by their stamps.
type outlet struct {
	stream  *stream
	cursors [2]cursor
	// due is when its next frame is to go, and place its index in the agenda.
	due   instant
	place int
	// excused is the earliest that a frame could go, for a change of duties or a frame before it.
	excused instant
}

// cursor is how far an outlet has got with one duty, if that is not nil.
type cursor struct {
	Output
	duty *duty
	next uint64
}

func (c *cursor) waiting() bool { return c.duty != nil && c.next < c.duty.frames.next }

func (c *cursor) slot() *slot { return c.duty.frames.slot(c.next) }

// head returns the cursor whose frame goes next, or nil.
func (o *outlet) head() *cursor {
	a, b := &o.cursors[0], &o.cursors[1]
	switch {
	case b.waiting() && (!a.waiting() || b.slot().stamp < a.slot().stamp):
		return b
	case a.waiting():
		return a
	}
	return nil
}

// agenda is a heap of all outlets, by when they are due.
type agenda []*outlet

func (a agenda) Len() int           { return len(a) }
func (a agenda) Less(i, j int) bool { return a[i].due < a[j].due }

func (a agenda) Swap(i, j int) {
	a[i], a[j] = a[j], a[i]
	a[i].place, a[j].place = i, j
}

func (a *agenda) Push(added any) {
	o := added.(*outlet)
	o.place, *a = len(*a), append(*a, o)
}

func (a *agenda) Pop() any {
	last := len(*a) - 1
	o := (*a)[last]
	(*a)[last], *a = nil, (*a)[:last]
	return o
}
