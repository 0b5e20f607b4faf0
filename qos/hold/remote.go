package hold

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// An agent is asked for its status this often, and is dead if it takes beatPatience
	// longer than its usual round trip.
	beatInterval, beatPatience = 50 * time.Millisecond, 240 * time.Millisecond
	callPatience               = 3 * time.Second
)

// remote is an agent on another machine.
type remote struct {
	Agent
	// Beats have a connection of their own, so that they wait for no other call.
	beats, calls *http.Client
	lost         chan<- openflow.DatapathID
	log          *slog.Logger

	mu sync.Mutex
	// last is the latest status, and outlasts the agent.
	last  status
	clock clockWatch
	// contact ends when the agent is taken for dead, and every call with it.
	contact context.Context
	lose    context.CancelCauseFunc
}

func newRemote(agent Agent, secret *Secret, lost chan<- openflow.DatapathID, log *slog.Logger) *remote {
	client := func() *http.Client {
		return &http.Client{Transport: &http.Transport{
			TLSClientConfig: secret.controller, TLSHandshakeTimeout: callPatience, MaxIdleConnsPerHost: 64, IdleConnTimeout: 30 * time.Second,
		}}
	}
	r := &remote{Agent: agent, beats: client(), calls: client(), lost: lost, log: log.With("agent", agent.Address)}
	r.contact, r.lose = context.WithCancelCause(context.Background())
	r.lose(settling("the agent at " + agent.Address + " is being reached"))
	return r
}

// watch keeps in touch with the agent until ctx ends.
func (r *remote) watch(ctx context.Context) {
	defer r.calls.CloseIdleConnections()
	defer r.beats.CloseIdleConnections()
	for {
		pause := beatInterval
		if err := r.beat(ctx); ctx.Err() != nil {
			return
		} else if err != nil {
			r.bury(err)
			pause = redialInterval
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

func (r *remote) beat(ctx context.Context) error {
	r.mu.Lock()
	patience := beatPatience + 2*r.clock.best().doubt
	if r.contact.Err() != nil {
		patience = callPatience
	}
	r.mu.Unlock()
	asking, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		// Waiting in steps leaves out the time for which it is we who are kept from running.
		const steps = 8
		for range steps {
			select {
			case <-asking.Done():
				return
			case <-time.After(patience / steps):
			}
		}
		cancel(fmt.Errorf("no answer in %v", patience.Round(10*time.Millisecond)))
	}()
	asked := time.Now()
	now, err := statusRoute.post(asking, r.beats, r.Address, nothing{})
	if err != nil {
		return err
	}
	heard := time.Now()

	r.mu.Lock()
	defer r.mu.Unlock()
	if r.contact.Err() != nil {
		r.log.Info("an agent is in touch", "switches", len(now.Switches))
		r.clock = clockWatch{}
		r.contact, r.lose = context.WithCancelCause(ctx)
	} else if now.Life != r.last.Life {
		r.tellLocked()
	}
	r.last = now
	r.clock.note(asked, now.Clock, heard)
	return nil
}

func (r *remote) bury(cause error) {
	r.calls.CloseIdleConnections()
	r.mu.Lock()
	defer r.mu.Unlock()
	before := context.Cause(r.contact)
	if before == nil || errors.Is(before, qos.ErrSettling) {
		r.log.Warn("an agent cannot be reached", "error", cause)
	}
	cause = fmt.Errorf("the agent at %s cannot be reached: %w", r.Address, cause)
	r.lose(cause)
	r.contact, r.lose = context.WithCancelCause(context.Background())
	if r.lose(cause); before == nil {
		r.tellLocked()
	}
}

func (r *remote) tellLocked() {
	for _, sw := range r.last.Switches {
		tell(r.lost, sw)
	}
}

// has reports whether a switch was on the agent's machine when that last answered,
// and whether it then ran the queues.
func (r *remote) has(sw openflow.DatapathID) (there, queues bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Contains(r.last.Switches, sw), r.last.Queues
}

// unheard says why the agent has never answered, or is nil if it has.
func (r *remote) unheard() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.last.Life != "" {
		return nil
	}
	return context.Cause(r.contact)
}

// call fails at once while the agent is dead.
func (rt route[In, Out]) call(r *remote, in In) (out Out, err error) {
	r.mu.Lock()
	contact := r.contact
	r.mu.Unlock()
	if err := context.Cause(contact); err != nil {
		return out, err
	}
	ctx, cancel := context.WithTimeoutCause(contact, callPatience, fmt.Errorf("no answer in %v", callPatience))
	defer cancel()
	out, err = rt.post(ctx, r.calls, r.Address, in)
	if _, answered := errors.AsType[*fault](err); err == nil || answered {
		return out, err
	}
	if contact.Err() != nil {
		return out, context.Cause(contact)
	}
	return out, fmt.Errorf("the agent at %s cannot be reached: %w", r.Address, err)
}

func (rt route[In, Out]) post(ctx context.Context, client *http.Client, address string, in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, (&url.URL{Scheme: "https", Host: address, Path: string(rt)}).String(), bytes.NewReader(body))
	if err != nil {
		return out, err
	}
	// Every call can be repeated, and this has that done if an idle connection turns out closed.
	request.Header["Idempotency-Key"] = nil
	response, err := client.Do(request)
	if err != nil {
		return out, errors.Unwrap(err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return out, fmt.Errorf("it answered %s with status %d; is it the same version of modacast?", rt, response.StatusCode)
	}
	var got answer[Out]
	if body, err = io.ReadAll(io.LimitReader(response.Body, maxMessage)); err == nil {
		err = json.Unmarshal(body, &got)
	}
	switch {
	case err != nil:
		return out, fmt.Errorf("read its answer: %w", err)
	case got.Fault != nil:
		return out, got.Fault
	}
	return got.Result, nil
}

// Ensure hands the duties over even if the clock is off, so that they can be ended.
func (r *remote) Ensure(sw topology.Switch, ports []topology.Port, duties []qos.Duty) (qos.Holder, error) {
	holder, err := ensureRoute.call(r, assignment{sw, ports, duties})
	if err != nil {
		return qos.Holder{}, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.clock.check(r.ClockError); err != nil {
		return qos.Holder{}, fmt.Errorf("the agent at %s: %w", r.Address, err)
	}
	holder.ClockError = r.ClockError
	return holder, nil
}

func (r *remote) Count(sw openflow.DatapathID) map[qos.Stream]qos.HoldCount {
	list, _ := countRoute.call(r, sw)
	counts := make(map[qos.Stream]qos.HoldCount, len(list))
	for _, each := range list {
		counts[each.Stream] = each.Count
	}
	return counts
}

func (r *remote) Release(sw openflow.DatapathID) error {
	_, err := releaseRoute.call(r, sw)
	return err
}
