package relay

import (
	"container/heap"
	"slices"
	"time"

	"github.com/modacast/modacast/qos"
)

// MaxAhead is how far in the future a stamp may lie. One beyond that comes of a
// step in some clock, and its frame is sent at once.
const MaxAhead = 100 * time.Millisecond

// instant is Unix time in nanoseconds.
type instant int64

func (i instant) add(span time.Duration) instant { return i + instant(span) }

// Key names a stream at one switch, by the index of the interface that it comes in on.
type Key struct {
	Link   int
	Stream qos.Stream
}

// Duty is a [qos.Duty] with interfaces in place of ports.
type Duty struct {
	Key
	Labelled, Stamp, Onward bool
	// Outputs each have a Link of their own.
	Outputs []Output
	Buffer  int
}

// Output is a [qos.Release] onto the interface with this index.
type Output struct {
	Link  int
	Queue qos.QueueID
	After time.Duration
}

// sender may keep a frame, without copying it, until flush. It then adds one to
// sent, unless that is nil, or else to dropped.
type sender interface {
	send(frame []byte, to Output, sent, dropped *uint64)
	flush()
}

// engine decides what is sent when. It does no I/O of its own, and allocates
// only when duties change.
type engine struct {
	out       sender
	now       func() instant
	precision time.Duration
	streams   map[Key]*stream
	agenda    agenda
	// latest is the last time that it has seen.
	latest instant
}

type stream struct {
	Key
	duties  [2]*duty
	outlets []*outlet
	count   qos.HoldCount
}

type duty struct {
	Duty
	frames ring
	// ended says that it takes no more frames, and goes when the last has left.
	ended bool
}

func side(labelled bool) int {
	if labelled {
		return 1
	}
	return 0
}

// set adds a duty, or changes it in place.
func (e *engine) set(want Duty) error {
	s, i := e.streams[want.Key], side(want.Labelled)
	if s == nil {
		s = &stream{Key: want.Key}
	}
	d := s.duties[i]
	if d == nil {
		d = new(duty)
	}
	if len(want.Outputs) > 0 {
		if err := d.frames.grow(want.Buffer); err != nil {
			return err
		}
	}
	d.Duty, d.ended, s.duties[i], e.streams[want.Key] = want, false, d, s
	e.connect(s, i, want.Outputs)
	return nil
}

// connect gives one of a stream's duties exactly these outputs.
func (e *engine) connect(s *stream, i int, outputs []Output) {
	d, have := s.duties[i], map[int]*outlet{}
	for _, o := range s.outlets {
		for _, c := range o.cursors {
			if c.duty != nil {
				have[c.Link] = o
			}
		}
	}
	for _, output := range outputs {
		o := have[output.Link]
		if delete(have, output.Link); o == nil {
			o = &outlet{stream: s, due: never}
			s.outlets = append(s.outlets, o)
			heap.Push(&e.agenda, o)
		}
		c := &o.cursors[i]
		if c.duty == nil {
			c.duty, c.next = d, d.frames.next
		} else if output.After < c.After {
			o.excused = e.now()
		}
		c.Output = output
	}
	for _, o := range have {
		o.cursors[i] = cursor{}
	}
	s.outlets = slices.DeleteFunc(s.outlets, func(o *outlet) bool {
		if e.schedule(o); o.cursors[0].duty != nil || o.cursors[1].duty != nil {
			return false
		}
		heap.Remove(&e.agenda, o.place)
		return true
	})
}

// end stops a duty taking frames. Those that it holds still leave on time.
func (e *engine) end(key Key, labelled bool) {
	if s := e.streams[key]; s != nil && s.duties[side(labelled)] != nil {
		s.duties[side(labelled)].ended = true
		e.retire(s, side(labelled))
	}
}

// retire removes a duty that has ended, if it holds nothing.
func (e *engine) retire(s *stream, i int) {
	if s.reclaim(i); s.duties[i].frames.used == 0 {
		e.remove(s, i)
	}
}

func (e *engine) remove(s *stream, i int) {
	e.out.flush()
	e.connect(s, i, nil)
	s.duties[i].frames.free()
	if s.duties[i] = nil; s.duties[1-i] == nil {
		delete(e.streams, s.Key)
	}
}

// forget removes all duties of one interface, with their frames.
func (e *engine) forget(link int) {
	for key, s := range e.streams {
		for i, d := range s.duties {
			if key.Link == link && d != nil {
				e.remove(s, i)
			}
		}
	}
}

// reclaim frees the frames of a duty that have left by every outlet.
func (s *stream) reclaim(i int) {
	frames := &s.duties[i].frames
	needed := frames.next
	for _, o := range s.outlets {
		if c := &o.cursors[i]; c.duty != nil {
			needed = min(needed, c.next)
		}
	}
	frames.forget(needed)
}

// take handles a frame that has come in. It may change the frame, which must
// then be left alone until after the next release.
func (e *engine) take(link int, frame []byte, arrival instant) {
	p, ok := parse(frame)
	if !ok {
		return
	}
	s, i := e.streams[Key{link, p.stream}], side(p.labelled)
	if s == nil || s.duties[i] == nil || s.duties[i].ended || s.duties[i].Stamp == p.stamped {
		return
	}
	d := s.duties[i]
	if d.Stamp {
		p.finishChecksum()
		putStamp(frame, arrival, p.labelled)
		s.count.Stamped++
	}
	if d.Stamp && d.Onward {
		e.out.send(frame, Output{Link: link}, nil, &s.count.Dropped)
		if e.now() > arrival.add(e.precision) {
			s.count.Late++
		}
	}
	if len(d.Outputs) > 0 {
		e.hold(s, i, frame, arrival)
	}
}

func (e *engine) hold(s *stream, i int, frame []byte, arrival instant) {
	d := s.duties[i]
	if s.reclaim(i); d.frames.used+len(frame) > d.Buffer {
		// Frames that are already due must not cost this one its place.
		e.release()
		if s.reclaim(i); d.frames.used+len(frame) > d.Buffer {
			s.count.Dropped++
			return
		}
	}
	stamp := stampOf(frame, arrival)
	if d.Stamp {
		arrival = stamp
	} else if stamp > arrival.add(MaxAhead) {
		stamp = 0
	}
	group := s.Stream.MAC()
	copy(d.frames.push(frame, stamp, arrival), group[:])
	for _, o := range s.outlets {
		e.schedule(o)
	}
}

func (e *engine) schedule(o *outlet) {
	due := never
	if c := o.head(); c != nil {
		due = c.slot().stamp.add(c.After)
	}
	if due != o.due {
		o.due = due
		heap.Fix(&e.agenda, o.place)
	}
}

// due returns when there is next something to release.
func (e *engine) due() instant {
	if len(e.agenda) == 0 {
		return never
	}
	return e.agenda[0].due
}

// release sends all that is due.
func (e *engine) release() {
	now := e.now()
	if now < e.latest {
		e.stepBack(e.latest - now)
	}
	for e.latest = now; e.due() <= now; {
		o := e.agenda[0]
		s, c := o.stream, o.head()
		d, held := c.duty, c.slot()
		e.out.send(d.frames.frame(held), c.Output, &s.count.Released, &s.count.Dropped)
		if o.excused = max(o.excused, o.due); held.arrival > o.due || e.now() > o.excused.add(e.precision) {
			s.count.Late++
		}
		c.next++
		if e.schedule(o); d.ended && !c.waiting() {
			e.retire(s, side(d.Labelled))
		}
	}
	e.out.flush()
}

// stepBack follows our own clock back, so that what is held does not wait for it to catch up.
func (e *engine) stepBack(step instant) {
	for _, s := range e.streams {
		for _, d := range s.duties {
			if d == nil {
				continue
			}
			for number := d.frames.first; number < d.frames.next; number++ {
				held := d.frames.slot(number)
				held.stamp, held.arrival = held.stamp-step, held.arrival-step
			}
		}
		for _, o := range s.outlets {
			o.excused -= step
			e.schedule(o)
		}
	}
}
