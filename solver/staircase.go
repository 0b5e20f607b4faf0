package solver

import "math"

// A staircase is a subtree's gain from each further unit of height: a falling
// step function, kept as runs that each end in a drop. A link in series adds a
// run at its gain, and a subtree in parallel adds its drops at their positions.
// Both take logarithmic time, since it is a B-tree whose inner entries sum
// those below. Gains are sums of drops from the right, so small ones stay exact
// beside large ones.
type staircase struct {
	root int32
	// length sums the runs, and steps counts them.
	length int64
	steps  int32
}

const fanOut = 16

type stair struct {
	run  int64
	drop float64
}

type landing struct {
	stairs [fanOut]stair
	below  [fanOut]int32
	count  int32
	inner  bool
}

// stairwell holds the nodes of many staircases.
type stairwell struct {
	landings []landing
	free     []int32
}

func (w *stairwell) reset() { w.landings, w.free = w.landings[:0], w.free[:0] }

func (w *stairwell) newLanding(inner bool) int32 {
	at := int32(len(w.landings))
	if last := len(w.free) - 1; last >= 0 {
		at, w.free = w.free[last], w.free[:last]
	} else {
		w.landings = append(w.landings, landing{})
	}
	w.landings[at].count, w.landings[at].inner = 0, inner
	return at
}

// newStaircase gains nothing, and starts with an infinite drop: a wall.
func (w *stairwell) newStaircase() staircase {
	root := w.newLanding(false)
	w.landings[root].insert(0, stair{0, math.Inf(1)}, 0)
	return staircase{root: root}
}

func (l *landing) insert(at int32, s stair, below int32) {
	copy(l.stairs[at+1:], l.stairs[at:l.count])
	l.stairs[at] = s
	if l.inner {
		copy(l.below[at+1:], l.below[at:l.count])
		l.below[at] = below
	}
	l.count++
}

func (l *landing) sum() (total stair) {
	for _, s := range l.stairs[:l.count] {
		total.run += s.run
		total.drop += s.drop
	}
	return total
}

// split halves the landing under an entry if it is full, and reports whether it was.
func (w *stairwell) split(parent, entry int32) bool {
	full := w.landings[parent].below[entry]
	if w.landings[full].count < fanOut {
		return false
	}
	fresh := w.newLanding(w.landings[full].inner)
	left, right := &w.landings[full], &w.landings[fresh]
	copy(right.stairs[:], left.stairs[fanOut/2:])
	copy(right.below[:], left.below[fanOut/2:])
	left.count, right.count = fanOut/2, fanOut/2
	w.landings[parent].stairs[entry] = left.sum()
	w.landings[parent].insert(entry+1, right.sum(), fresh)
	return true
}

// makeRoom leaves the root with a free entry.
func (w *stairwell) makeRoom(s *staircase) {
	s.steps++
	if w.landings[s.root].count == fanOut {
		root := w.newLanding(true)
		w.landings[root].insert(0, stair{}, s.root)
		s.root = root
		w.split(root, 0)
	}
}

// addRun adds units that each gain the same, after all that gain as much or
// more, and returns where they start.
func (w *stairwell) addRun(s *staircase, run int64, gain float64) int64 {
	w.makeRoom(s)
	position, level := s.length, 0.0
	s.length += run
	for at := s.root; ; {
		l := &w.landings[at]
		entry, end, under := l.count-1, position, level
		for ; entry > 0 && under+l.stairs[entry].drop < gain; entry-- {
			end -= l.stairs[entry].run
			under += l.stairs[entry].drop
		}
		if !l.inner {
			if above := under + l.stairs[entry].drop - gain; above > 0 {
				l.stairs[entry].drop = above
				l.insert(entry+1, stair{run, gain - under}, 0)
			} else {
				l.stairs[entry].run += run
			}
			return end
		}
		if !w.split(at, entry) {
			l.stairs[entry].run += run
			at, position, level = l.below[entry], end, under
		}
	}
}

// addDrop adds to the gain of every unit before a position.
func (w *stairwell) addDrop(s *staircase, position int64, drop float64) {
	w.makeRoom(s)
	s.length = max(s.length, position)
	for at := s.root; ; {
		l := &w.landings[at]
		entry, rest := l.find(position)
		found := &l.stairs[entry]
		switch {
		case l.inner:
			if !w.split(at, entry) {
				found.run, found.drop = max(found.run, rest), found.drop+drop
				at, position = l.below[entry], rest
			}
			continue
		case rest == found.run:
			found.drop += drop
		case rest > found.run:
			l.insert(entry+1, stair{rest - found.run, drop}, 0)
		default:
			found.run -= rest
			l.insert(entry, stair{rest, drop}, 0)
		}
		return
	}
}

// find returns the entry that reaches a position, or else the last, and how far
// into it the position is.
func (l *landing) find(position int64) (entry int32, rest int64) {
	for ; entry < l.count-1 && position > l.stairs[entry].run; entry++ {
		position -= l.stairs[entry].run
	}
	return entry, position
}

// cut makes units past a position gain nothing.
func (w *stairwell) cut(s *staircase, position int64) {
	if position < s.length {
		w.cutLanding(s.root, position, 0)
		s.length = position
	}
}

func (w *stairwell) cutLanding(at int32, position int64, beyond float64) {
	l := &w.landings[at]
	entry, rest := l.find(position)
	for _, s := range l.stairs[entry+1 : l.count] {
		beyond += s.drop
	}
	l.stairs[entry], l.count = stair{rest, l.stairs[entry].drop + beyond}, entry+1
	if l.inner {
		w.cutLanding(l.below[entry], rest, beyond)
	}
}

// drain frees a staircase's landings, and appends its stairs to a list.
func (w *stairwell) drain(at int32, list []stair) []stair {
	l := &w.landings[at]
	w.free = append(w.free, at)
	if !l.inner {
		return append(list, l.stairs[:l.count]...)
	}
	for _, below := range l.below[:l.count] {
		list = w.drain(below, list)
	}
	return list
}
