// Package quota limits how often something may happen.
package quota

import "time"

// Quota counts events by the second. The zero value has seen none.
type Quota struct {
	count int
	since time.Time
}

// Allow counts an event, and reports whether this second has had no more than limit.
func (q *Quota) Allow(limit int, now time.Time) bool {
	if now.Sub(q.since) > time.Second {
		q.count, q.since = 0, now
	}
	q.count++
	return q.count <= limit
}
