package plugin

import (
	"context"

	"github.com/modacast/modacast/controller"
)

// pending is a request that has booked room, and may yet fail and give it back.
type pending struct {
	ended  chan struct{}
	failed bool
}

func (p *Plugin) conclude(session *controller.Session, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	request := p.pending[session]
	delete(p.pending, session)
	request.failed = err != nil
	close(request.ended)
}

// anyFails waits for the requests that may have caused a refusal. If they all
// succeed, the refusal was right when it was made.
func anyFails(ctx context.Context, requests []*pending) bool {
	for _, request := range requests {
		select {
		case <-request.ended:
		case <-ctx.Done():
			return true
		}
		if request.failed {
			return true
		}
	}
	return false
}
