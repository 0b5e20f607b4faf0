package hold

import (
	"errors"
	"fmt"
	"sync"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Queues returns a back end in which the agents run their machines' queues, if they
// offer to, and rest runs all others. It counts and leaves ports as they do.
func (f *Fleet) Queues(rest qos.Queues) qos.Queues {
	if len(f.remotes) == 0 {
		return rest
	}
	return &joinedQueues{fleet: f, rest: rest, uses: map[topology.PortID]use{}}
}

type joinedQueues struct {
	fleet *Fleet
	rest  qos.Queues

	mu   sync.Mutex
	uses map[topology.PortID]use
}

// use is how a port was last ensured. Its owner is nil if that was by rest.
type use struct {
	owner  *remote
	queued bool
}

func (j *joinedQueues) owner(port topology.PortID) (_ *remote, inUse bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	last, inUse := j.uses[port]
	return last.owner, inUse
}

func (j *joinedQueues) forget(port topology.PortID) use {
	j.mu.Lock()
	defer j.mu.Unlock()
	last := j.uses[port]
	delete(j.uses, port)
	return last
}

func (j *joinedQueues) Ensure(port topology.Port, queues []qos.Queue) (qos.Egress, error) {
	unheard := j.fleet.unheard()
	r, offered, err := j.fleet.remoteOf(port.ID.Switch)
	if err != nil {
		return qos.Egress{}, err
	} else if !offered {
		r = nil
	}
	if before, inUse := j.owner(port.ID); inUse && before != r {
		// An agent that no longer has the port has nothing of it to give back.
		if err := j.Release(port.ID); err != nil && before == nil {
			return qos.Egress{}, err
		}
	}
	j.mu.Lock()
	j.uses[port.ID] = use{r, len(queues) > 0}
	j.mu.Unlock()
	if r != nil {
		return ensureQueuesRoute.call(r, portQueues{port, queues})
	}
	egress, err := j.rest.Ensure(port, queues)
	if err != nil && unheard != nil && !errors.Is(err, qos.ErrSettling) {
		err = fmt.Errorf("%w; also, %w", err, unheard)
	}
	return egress, err
}

func (j *joinedQueues) Release(port topology.PortID) error {
	last := j.forget(port)
	if last.owner == nil {
		return j.rest.Release(port)
	}
	_, err := releaseQueuesRoute.call(last.owner, port)
	// An agent takes its own port with it as it stops, and that is no damage.
	if _, answered := errors.AsType[*fault](err); !answered && !last.queued {
		return nil
	}
	return err
}

func (j *joinedQueues) Leave(port topology.PortID) {
	if leaver, can := j.rest.(qos.Leaver); j.forget(port).owner == nil && can {
		leaver.Leave(port)
	}
}

func (j *joinedQueues) Count(port topology.PortID) (map[qos.QueueID]qos.QueueCount, bool) {
	r, _ := j.owner(port)
	if r == nil {
		return countWith(j.rest, port)
	}
	counts, err := countQueuesRoute.call(r, port)
	return counts, err == nil
}

func countWith(queues qos.Queues, port topology.PortID) (map[qos.QueueID]qos.QueueCount, bool) {
	if counter, counts := queues.(qos.QueueCounter); counts {
		return counter.Count(port)
	}
	return nil, false
}
