package switchsync

import (
	"cmp"
	"maps"
	"slices"
	"sort"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/qos"
)

// desiredState is all that the sessions want of one switch. It is kept up to date one
// session at a time, so that a change costs the same however many other sessions there are.
type desiredState struct {
	// sessions, duties and metered go by the session's id. metered has the meters of those that are policed here.
	sessions map[uint32]controller.Recipe
	duties   map[uint32][]qos.Duty
	metered  map[uint32]openflow.MeterID
	// queues are in the order of [compareQueues]. A list's entries are never changed in place.
	queues map[openflow.PortNo][]qos.Queue
	// digest stands for all the sessions' rules.
	digest reconcile.Digest
}

// queueEdit is a queue that has changed. A queue with no rate is to be removed.
type queueEdit struct {
	port openflow.PortNo
	qos.Queue
}

// apply follows changes to some sessions. With diff, it returns what that changes in the switch's rules.
func (d *desiredState) apply(changes map[uint32]controller.Recipe, diff bool) (batch reconcile.Batch) {
	if d.sessions == nil {
		d.sessions = make(map[uint32]controller.Recipe, len(changes))
		d.duties = map[uint32][]qos.Duty{}
		d.metered = map[uint32]openflow.MeterID{}
		d.queues = map[openflow.PortNo][]qos.Queue{}
	}
	edits := make([]queueEdit, 0, 2*len(changes))
	for id, next := range changes {
		old := d.sessions[id]
		setOrDelete(d.sessions, id, next, !next.Empty())
		if next.Same(old) {
			continue
		}
		oldRules := old.Rules()
		nextRules := next.Rules()
		d.digest += reconcile.DigestOf(nextRules) - reconcile.DigestOf(oldRules)
		if diff {
			batch.Replace(oldRules, nextRules)
		}
		for port, queue := range old.Queues {
			edits = append(edits, queueEdit{port, qos.Queue{ID: queue.ID, Stream: queue.Stream}})
		}
		for port, queue := range next.Queues {
			edits = append(edits, queueEdit{port, queue})
		}
		duties := next.Duties()
		setOrDelete(d.duties, id, duties, len(duties) > 0)
		setOrDelete(d.metered, id, next.MeterID(), next.Metered())
	}
	d.editQueues(edits)
	return batch
}

func (d *desiredState) editQueues(edits []queueEdit) {
	// One session may give up the queue that another takes in the same batch, so a queue outranks a removal.
	slices.SortFunc(edits, func(a, b queueEdit) int {
		return cmp.Or(cmp.Compare(a.port, b.port), compareQueues(a.Queue, b.Queue), cmp.Compare(b.Rate, a.Rate))
	})
	edits = slices.CompactFunc(edits, func(a, b queueEdit) bool { return a.port == b.port && a.ID == b.ID && a.Stream == b.Stream })
	for len(edits) > 0 {
		port := edits[0].port
		count := sort.Search(len(edits), func(i int) bool { return edits[i].port > port })
		queues := edited(d.queues[port], edits[:count])
		setOrDelete(d.queues, port, queues, len(queues) > 0)
		edits = edits[count:]
	}
}

// compareQueues orders queues by id. The sessions in a class share its id, and are ordered by stream.
func compareQueues(a, b qos.Queue) int {
	if a.ID != b.ID {
		return cmp.Compare(a.ID, b.ID)
	}
	return a.Stream.Compare(b.Stream)
}

func setOrDelete[K comparable, V any](entries map[K]V, key K, value V, wanted bool) {
	if wanted {
		entries[key] = value
	} else {
		delete(entries, key)
	}
}

// edited returns the same list if nothing changes. It appends in place, since that leaves
// the old list as it was, and makes any other change in a copy.
func edited(queues []qos.Queue, edits []queueEdit) []qos.Queue {
	copied := queues == nil
	if copied {
		queues = make([]qos.Queue, 0, len(edits))
	}
	for _, edit := range edits {
		queue := edit.Queue
		at := len(queues)
		found := false
		if at > 0 && compareQueues(queues[at-1], queue) >= 0 {
			at, found = slices.BinarySearchFunc(queues, queue, compareQueues)
		}
		if found && queues[at] == queue || !found && queue.Rate == 0 {
			continue
		}
		if !copied && at < len(queues) {
			queues = slices.Clone(queues)
			copied = true
		}
		switch {
		case queue.Rate == 0:
			queues = slices.Delete(queues, at, at+1)
		case found:
			queues[at] = queue
		default:
			queues = slices.Insert(queues, at, queue)
		}
	}
	return queues
}

// removalOfAll returns the changes that leave no session.
func (d *desiredState) removalOfAll() map[uint32]controller.Recipe {
	changes := make(map[uint32]controller.Recipe, len(d.sessions))
	for id := range d.sessions {
		changes[id] = controller.Recipe{}
	}
	return changes
}

func (d *desiredState) rules() openflow.Rules { return d.gather(controller.Recipe.Rules) }

// promisedRules returns the rules that a promise rests on, and that no change in progress can take back.
func (d *desiredState) promisedRules() openflow.Rules { return d.gather(controller.Recipe.Promised) }

func (d *desiredState) gather(part func(controller.Recipe) openflow.Rules) openflow.Rules {
	// The spare room is for the flows that belong to no session.
	rules := openflow.Rules{Flows: make([]openflow.Flow, 0, 2*len(d.sessions)+32), Groups: make([]openflow.Group, 0, len(d.sessions))}
	for _, id := range slices.Sorted(maps.Keys(d.sessions)) {
		rules.Include(part(d.sessions[id]))
	}
	return rules
}

func (d *desiredState) allDuties() (duties []qos.Duty) {
	for _, id := range slices.Sorted(maps.Keys(d.duties)) {
		duties = append(duties, d.duties[id]...)
	}
	return duties
}
