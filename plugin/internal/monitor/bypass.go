package monitor

// leastToCompare is how many packets a flow must have handed to a queue before their two counts are compared.
const leastToCompare = 20

// queueWatch notices a queue that its session's packets do not go through, as on a port that bypasses its qdisc.
type queueWatch struct {
	// offered and taken are the flow's and the queue's counts, as they were last compared.
	offered, taken uint32
	// shortfalls counts the comparisons in a row in which the queue fell far short. A
	// switch updates a flow's counters late, so one alone means nothing.
	shortfalls uint8
}

// note takes the count of packets that the flow has handed to the queue, and of those that the queue has sent or dropped.
func (q *queueWatch) note(offered, taken uint32) {
	moreOffered := int32(offered - q.offered)
	moreTaken := int32(taken - q.taken)
	restarted := moreOffered < 0 || moreTaken < 0
	if moreOffered < leastToCompare && !restarted {
		return
	}
	// The queue also counts probes, so it need not stand quite still.
	q.shortfalls = inARow(q.shortfalls, !restarted && moreTaken < moreOffered/4)
	q.offered = offered
	q.taken = taken
}

// bypassed reports whether the link's queue has fallen short too often. A switch chip's queue counters are polled, and
// can stand still for some seconds, so a class gets longer.
func (l *Link) bypassed() bool {
	return l.queue.shortfalls > 2*strikes || l.class == 0 && l.queue.shortfalls > strikes
}
