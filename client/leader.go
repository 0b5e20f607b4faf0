package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"time"
)

const (
	healthPath = "/healthz"
	// electionPatience is how long a call waits for a standby to take over.
	electionPatience = 8 * time.Second
	electionPoll     = 200 * time.Millisecond
	// healthPatience keeps a server that hangs from holding up the search.
	healthPatience = 2 * time.Second
)

// Health is a server's answer to whether it is alive, or ready.
type Health struct {
	Status string `json:"status" enum:"alive,ready"`
	Role   string `json:"role" enum:"leader,standby"`
}

// withLeader calls try with the leader, and again if that one turns out to lead no more.
func (c *Client) withLeader(ctx context.Context, repeatable bool, try func(server *url.URL) error) error {
	if len(c.servers) == 1 {
		return try(c.servers[0])
	}
	for deadline := time.Now().Add(electionPatience); ; {
		server, again, err := c.findLeader(ctx)
		if err == nil {
			err = try(server)
			var gone bool
			if gone, again = lostLeader(err, repeatable); gone && ctx.Err() == nil {
				c.leader.CompareAndSwap(server, nil)
			}
		}
		if !again || time.Now().After(deadline) {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(electionPoll):
		}
	}
}

// lostLeader reports whether an error means that another server may lead, and if
// so whether the request can safely go to that one.
func lostLeader(err error, repeatable bool) (gone, again bool) {
	if problem, ok := errors.AsType[*Error](err); ok {
		return problem.Standby, problem.Standby
	}
	_, gone = errors.AsType[*unreachable](err)
	operation, ok := errors.AsType[*net.OpError](err)
	return gone, gone && (repeatable || ok && operation.Op == "dial")
}

// findLeader asks all the servers at once. With an error, hopeful says that a
// standby has answered, and so may soon take over.
func (c *Client) findLeader(ctx context.Context) (_ *url.URL, hopeful bool, _ error) {
	if known := c.leader.Load(); known != nil {
		return known, false, nil
	}
	ctx, cancel := context.WithTimeout(ctx, healthPatience)
	defer cancel()
	type answer struct {
		server *url.URL
		health Health
		err    error
	}
	answers := make(chan answer, len(c.servers))
	for _, server := range c.servers {
		go func() {
			a := answer{server: server}
			a.err = c.exchange(ctx, server, http.MethodGet, healthPath, nil, &a.health)
			answers <- a
		}()
	}
	failure := errors.New("no leader was found")
	for range c.servers {
		a := <-answers
		if a.health.Role == "leader" {
			c.leader.Store(a.server)
			return a.server, false, nil
		}
		if a.err == nil {
			hopeful, a.err = true, fmt.Errorf("%s is a standby", a.server.Host)
		}
		failure = fmt.Errorf("%w; %w", failure, a.err)
	}
	return nil, hopeful, failure
}
