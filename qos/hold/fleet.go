package hold

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/hold/internal/relay"
	"github.com/modacast/modacast/topology"
)

// MaxClockError is the most that can be stated. Two clocks then differ by less
// than what an agent takes for a step.
const MaxClockError = relay.MaxAhead * 2 / 5

// Agent names one on another machine.
type Agent struct {
	// Address is HOST:PORT.
	Address string
	// ClockError is how far that machine's clock is kept from ours, at most.
	ClockError time.Duration
}

// Validate says what is wrong with an agent's description, or returns nil.
func (a Agent) Validate() error {
	host, port, err := net.SplitHostPort(a.Address)
	if number, badPort := strconv.ParseUint(port, 10, 16); err != nil || host == "" || badPort != nil || number == 0 {
		return fmt.Errorf("%q needs a host, in brackets if it is an IPv6 address, and a port from 1 to 65535", a.Address)
	}
	if a.ClockError < 0 || a.ClockError > MaxClockError {
		return fmt.Errorf("a clock error of %v is not within 0 to %v", a.ClockError, MaxClockError)
	}
	return nil
}

// FleetConfig lists a controller's agents.
type FleetConfig struct {
	// Local, unless nil, serves the switches that no other agent has. The caller closes it.
	Local  *Local
	Agents []Agent
	// Secret is needed if there are Agents.
	Secret *Secret
	Log    *slog.Logger
}

// Fleet gives each switch to the agent whose machine it is on. It implements [qos.Holders].
type Fleet struct {
	local   *Local
	remotes []*remote
	lost    chan openflow.DatapathID
	end     context.CancelFunc
	tasks   sync.WaitGroup
}

// Join starts reaching for the agents, which need not be running yet.
func Join(config FleetConfig) (*Fleet, error) {
	f := &Fleet{local: config.Local, lost: make(chan openflow.DatapathID, lostBacklog)}
	if f.local != nil {
		f.lost = f.local.lost
	}
	named := map[string]bool{}
	for _, agent := range config.Agents {
		switch err := agent.Validate(); {
		case err != nil:
			return nil, err
		case config.Secret == nil:
			return nil, errors.New("agents on other machines need a secret")
		case named[agent.Address]:
			return nil, fmt.Errorf("the agent at %s is named twice", agent.Address)
		}
		named[agent.Address], f.remotes = true, append(f.remotes, newRemote(agent, config.Secret, f.lost, orSilent(config.Log)))
	}
	ctx, cancel := context.WithCancel(context.Background())
	f.end = cancel
	for _, r := range f.remotes {
		f.tasks.Go(func() { r.watch(ctx) })
	}
	return f, nil
}

// Close hangs up. The agents keep their duties and queues.
func (f *Fleet) Close() {
	f.end()
	f.tasks.Wait()
}

// remoteOf returns the agent elsewhere that has a switch, or nil.
func (f *Fleet) remoteOf(sw openflow.DatapathID) (found *remote, queues bool, _ error) {
	for _, r := range f.remotes {
		there, runsQueues := r.has(sw)
		if there && found != nil {
			return nil, false, fmt.Errorf("the agents at %s and %s both have a switch %v", found.Address, r.Address, sw)
		} else if there {
			found, queues = r, runsQueues
		}
	}
	return found, queues, nil
}

// unheard says why some agent, whose switches are thus unknown, has never answered. Or it is nil.
func (f *Fleet) unheard() error {
	for _, r := range f.remotes {
		if err := r.unheard(); err != nil {
			return err
		}
	}
	return nil
}

// Ensure implements [qos.Holders].
func (f *Fleet) Ensure(sw topology.Switch, ports []topology.Port, duties []qos.Duty) (holder qos.Holder, err error) {
	// This comes first, or an agent that is heard just after the search would be missed by both.
	unheard := f.unheard()
	r, _, err := f.remoteOf(sw.ID)
	switch {
	case err != nil:
		return holder, err
	case r != nil:
		return r.Ensure(sw, ports, duties)
	case f.local != nil:
		holder, err = f.local.Ensure(sw, ports, duties)
	default:
		err = qos.ErrNoAgent
	}
	if errors.Is(err, qos.ErrNoAgent) && unheard != nil {
		err = unheard
	}
	return holder, err
}

// Count implements [qos.Holders].
func (f *Fleet) Count(sw openflow.DatapathID) map[qos.Stream]qos.HoldCount {
	if r, _, _ := f.remoteOf(sw); r != nil {
		return r.Count(sw)
	} else if f.local != nil {
		return f.local.Count(sw)
	}
	return nil
}

// Release implements [qos.Holders].
func (f *Fleet) Release(sw openflow.DatapathID) error {
	if r, _, _ := f.remoteOf(sw); r != nil {
		return r.Release(sw)
	} else if f.local != nil {
		return f.local.Release(sw)
	}
	return nil
}

// Lost implements [qos.Holders].
func (f *Fleet) Lost() <-chan openflow.DatapathID { return f.lost }
