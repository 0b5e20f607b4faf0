package fakenet

import (
	"slices"

	"github.com/modacast/modacast/openflow"
)

const (
	groupIndirect openflow.GroupType = 2
	maxGroup      openflow.GroupID   = 0xffffff00
	allGroups     openflow.GroupID   = 0xfffffffc
)

type group struct {
	openflow.Group
	users users
	// callers counts the actions in other groups that forward to this group.
	callers int
}

// chained lists the groups that a group's buckets forward to.
func chained(g openflow.Group) (ids []openflow.GroupID) {
	for _, bucket := range g.Buckets {
		for _, action := range bucket.Actions {
			if id, ok := action.(openflow.ToGroup); ok {
				ids = append(ids, openflow.GroupID(id))
			}
		}
	}
	return ids
}

// leadsTo reports whether a group forwards to the target group, directly or through other groups.
func (sw *bridge) leadsTo(g openflow.Group, target openflow.GroupID) bool {
	return slices.ContainsFunc(chained(g), func(id openflow.GroupID) bool { return id == target || sw.leadsTo(sw.groups[id].Group, target) })
}

func (sw *bridge) checkGroup(g openflow.Group) refusal {
	if g.Type != openflow.GroupAll && g.Type != groupIndirect {
		return badGroupType
	}
	if g.ID > maxGroup || g.Type == groupIndirect && len(g.Buckets) != 1 {
		return invalidGroup
	}
	for _, bucket := range g.Buckets {
		if bucket.Weight != 0 {
			return invalidGroup
		}
		if why := sw.checkActions(bucket.Actions, false); why != accepted {
			return why
		}
		if why := sw.checkBucket(bucket); why != accepted {
			return why
		}
	}
	if sw.leadsTo(g, g.ID) {
		return groupLoop
	}
	return accepted
}

func (sw *bridge) modGroup(mod *openflow.GroupMod) refusal {
	g := sw.groups[mod.Group.ID]
	switch {
	case mod.Command > openflow.Delete:
		return badGroupCommand
	case mod.Command == openflow.Delete:
		return sw.deleteGroup(mod.Group.ID)
	case mod.Command == openflow.Add && g != nil:
		return groupExists
	case mod.Command == openflow.Modify && g == nil:
		return unknownGroup
	case g == nil && uint32(len(sw.groups)) >= sw.capacity().groups:
		return outOfGroups
	}
	if why := sw.checkGroup(mod.Group); why != accepted {
		return why
	}
	if g == nil {
		g = &group{users: users{}}
		sw.groups[mod.Group.ID] = g
	}
	sw.setBuckets(g, mod.Group)
	return accepted
}

func (sw *bridge) setBuckets(g *group, entry openflow.Group) {
	for _, id := range chained(g.Group) {
		sw.groups[id].callers--
	}
	g.Group = entry
	for _, id := range chained(entry) {
		sw.groups[id].callers++
	}
}

func (sw *bridge) deleteGroup(id openflow.GroupID) refusal {
	switch g := sw.groups[id]; {
	case id == allGroups:
		for _, g := range sw.groups {
			sw.setBuckets(g, openflow.Group{ID: g.ID})
		}
		for id := range sw.groups {
			sw.deleteGroup(id)
		}
	case g == nil:
	case g.callers > 0:
		return chainedGroup
	default:
		for f := range g.users {
			sw.removeFlow(f, removedWithGroup)
		}
		sw.setBuckets(g, openflow.Group{})
		delete(sw.groups, id)
	}
	return accepted
}
