package outage

import (
	"maps"
	"slices"
	"time"
)

// table holds the failures of one kind.
type table[K comparable, V any] map[K]entry[V]

type entry[V any] struct {
	value V
	since time.Time
}

// add records a failure. One that is already known keeps its first time.
func (t table[K, V]) add(key K, value V, since time.Time) {
	if _, known := t[key]; !known {
		t[key] = entry[V]{value, since}
	}
}

// trim forgets the oldest entries beyond the capacity.
func (t table[K, V]) trim() {
	if len(t) <= capacity {
		return
	}
	oldestFirst := slices.SortedFunc(maps.Keys(t), func(a, b K) int { return t[a].since.Compare(t[b].since) })
	for _, key := range oldestFirst[:len(t)-capacity] {
		delete(t, key)
	}
}

func (t table[K, V]) expire(now time.Time) {
	maps.DeleteFunc(t, func(_ K, e entry[V]) bool { return now.Sub(e.since) > retention })
}
