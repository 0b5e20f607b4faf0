package plugin

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
)

const (
	defaultMaxConnections = 4096
	// challengeTimeout is how long a switch has to answer when another claims its id.
	challengeTimeout = 2 * time.Second
)

// Gate says which switches a host lets in. For TLS, give the host a listener that has it.
type Gate struct {
	// Allowed, unless empty, lists the only datapath ids that may connect.
	Allowed []openflow.DatapathID
	// MaxConnections counts those that are still in their handshake too. Zero means 4,096.
	MaxConnections int
}

func (g Gate) limit() int64 { return int64(cmp.Or(g.MaxConnections, defaultMaxConnections)) }

// claim makes a connection a switch's only one. A switch that restarts can connect
// again before its old connection is seen to be dead, so that one is put to the
// test. If it answers, it stays.
func (s *server) claim(ctx context.Context, c *connection) (release func(), _ error) {
	if len(s.gate.Allowed) > 0 && !slices.Contains(s.gate.Allowed, c.ID()) {
		return nil, fmt.Errorf("datapath id %v is not among those that are allowed", c.ID())
	}
	for {
		s.mu.Lock()
		old := s.current[c.ID()]
		if old == nil {
			s.current[c.ID()] = c
		}
		if s.mu.Unlock(); old == nil {
			break
		}
		if old.answers(ctx) {
			return nil, fmt.Errorf("datapath id %v belongs to a switch that is connected from %v", c.ID(), old.transport.RemoteAddr())
		}
		s.log.Warn("a new connection replaces one with the same datapath id that does not answer", "switch", c.ID(), "from", c.transport.RemoteAddr())
		old.end()
		<-old.ended
	}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.current, c.ID())
		close(c.ended)
	}, nil
}

func (c *connection) answers(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, challengeTimeout)
	defer cancel()
	_, err := c.Exchange(ctx)
	return err == nil
}
