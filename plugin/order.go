package plugin

import (
	"cmp"
	"maps"
	"slices"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
)

// order is all that the sessions want of one switch. It is kept up to date one
// session at a time, so that a change costs the same however many others there are.
type order struct {
	recipes map[uint32]controller.Recipe
	// queues go by id. A list is replaced, and never changed.
	queues map[openflow.PortNo][]qos.Queue
	duties map[uint32][]qos.Duty
	// meters has the id of each session that is policed here.
	meters map[uint32]bool
}

// take follows changes to some sessions. With diff it returns their rules before and after.
func (o *order) take(changes map[uint32]controller.Recipe, diff bool) (before, after openflow.Rules) {
	if o.recipes == nil {
		*o = order{map[uint32]controller.Recipe{}, map[openflow.PortNo][]qos.Queue{}, map[uint32][]qos.Duty{}, map[uint32]bool{}}
	}
	// A queue with no rate is one to remove.
	edits := map[openflow.PortNo]map[qos.QueueID]qos.Queue{}
	edit := func(port openflow.PortNo, queue qos.Queue) {
		if edits[port] == nil {
			edits[port] = map[qos.QueueID]qos.Queue{}
		}
		if queue.Rate > 0 || edits[port][queue.ID].Rate == 0 {
			edits[port][queue.ID] = queue
		}
	}
	for id, recipe := range changes {
		old := o.recipes[id]
		if keep(o.recipes, id, recipe, !recipe.Empty()); recipe.Same(old) {
			continue
		}
		if diff {
			before.Include(old.Rules())
			after.Include(recipe.Rules())
		}
		for port, queue := range old.Queues {
			edit(port, qos.Queue{ID: queue.ID})
		}
		for port, queue := range recipe.Queues {
			edit(port, queue)
		}
		duties := recipe.Duties()
		keep(o.duties, id, duties, len(duties) > 0)
		keep(o.meters, id, true, recipe.Metered())
	}
	for port, changed := range edits {
		queues := edited(o.queues[port], changed)
		keep(o.queues, port, queues, len(queues) > 0)
	}
	return before, after
}

func keep[K comparable, V any](entries map[K]V, key K, value V, wanted bool) {
	if wanted {
		entries[key] = value
	} else {
		delete(entries, key)
	}
}

// edited returns the same list if nothing changes. It adds to the end in place, which leaves the old list as it was.
func edited(queues []qos.Queue, changed map[qos.QueueID]qos.Queue) []qos.Queue {
	copied := false
	for _, id := range slices.Sorted(maps.Keys(changed)) {
		queue := changed[id]
		at, found := slices.BinarySearchFunc(queues, id, func(q qos.Queue, id qos.QueueID) int { return cmp.Compare(q.ID, id) })
		if found && queues[at] == queue || !found && queue.Rate == 0 {
			continue
		}
		if !copied && at < len(queues) {
			queues, copied = slices.Clone(queues), true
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

// cancellation is the changes that leave nothing.
func (o *order) cancellation() map[uint32]controller.Recipe {
	changes := make(map[uint32]controller.Recipe, len(o.recipes))
	for id := range o.recipes {
		changes[id] = controller.Recipe{}
	}
	return changes
}

func (o *order) rules() openflow.Rules    { return o.gather(controller.Recipe.Rules) }
func (o *order) promised() openflow.Rules { return o.gather(controller.Recipe.Promised) }

func (o *order) gather(part func(controller.Recipe) openflow.Rules) openflow.Rules {
	rules := openflow.Rules{Flows: make([]openflow.Flow, 0, 2*len(o.recipes)+32), Groups: make([]openflow.Group, 0, len(o.recipes))}
	for _, id := range slices.Sorted(maps.Keys(o.recipes)) {
		rules.Include(part(o.recipes[id]))
	}
	return rules
}

func (o *order) allDuties() (duties []qos.Duty) {
	for _, id := range slices.Sorted(maps.Keys(o.duties)) {
		duties = append(duties, o.duties[id]...)
	}
	return duties
}
