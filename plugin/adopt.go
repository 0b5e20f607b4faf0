package plugin

import (
	"context"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/stored"
)

const (
	// adoptionLimit is how long the next stored switch has to turn up. It outlasts the 8 s
	// that Open vSwitch can wait before it connects again.
	adoptionLimit = 15 * time.Second
	// adoptionGrace is how long a network that has settled has to show the stored hosts.
	adoptionGrace = 2 * time.Second
	// inheritance is how long stored members have to report again. Hosts take up to 10 s.
	inheritance = 15 * time.Second
)

// adoption is the time after a start in which stored sessions are left as they are.
// Their packets are flowing, and a network that is half discovered looks broken.
type adoption struct {
	until    time.Time
	switches map[openflow.DatapathID]bool
	sessions []*controller.Session
	draining []*controller.Session
}

// load takes up the stored sessions. Nothing is changed, there or on any switch,
// unless every one can be read.
func (p *Plugin) load(ctx context.Context) error {
	if p.config.Store == nil {
		return nil
	}
	all, err := p.config.Store.Load(ctx)
	if err != nil {
		return fmt.Errorf("read the stored sessions: %w", err)
	}
	names := slices.Sorted(maps.Keys(all))
	decoded := make([]storedSession, len(names))
	var decoders errgroup.Group
	decoders.SetLimit(runtime.GOMAXPROCS(0))
	for i, name := range names {
		data := all[name]
		delete(all, name)
		decoders.Go(func() error { decoded[i] = decodeStored(name, data); return nil })
	}
	_ = decoders.Wait()

	p.mu.Lock()
	defer p.unlock()
	a := &adoption{switches: map[openflow.DatapathID]bool{}}
	for i, name := range names {
		record, policy, err := decoded[i].record, decoded[i].policy, decoded[i].err
		if err == nil {
			err = p.controller.Restore(record)
		}
		if err != nil {
			return fmt.Errorf("the stored record %q: %w", name, err)
		}
		p.archive.written[name] = true
		p.inheritLocked(record, policy)
		a.sessions, a.draining = append(a.sessions, record.Live), append(a.draining, record.Draining...)
		for _, sw := range record.Live.Plan.Switches() {
			a.switches[sw] = true
		}
	}
	if len(a.sessions) > 0 {
		a.until, p.adoption = time.Now().Add(adoptionLimit), a
		p.log.Info("stored sessions taken up", "count", len(a.sessions))
	}
	return nil
}

type storedSession struct {
	record controller.Record
	policy string
	err    error
}

func decodeStored(name string, data []byte) (s storedSession) {
	if s.record, s.policy, s.err = stored.Decode(data); s.err == nil && s.record.Live.Name != name {
		s.err = fmt.Errorf("it is damaged: it has the session %q", s.record.Live.Name)
	}
	return s
}

func (p *Plugin) inheritLocked(record controller.Record, policy string) {
	r := p.recordLocked(record.Live, policy)
	r.confirmed, r.inherited = true, slices.Clone(record.Members)
	for _, addr := range record.Promised {
		r.told[addr] = controller.Served
	}
	p.scout.recall(record.Live)
}

// adoptingLocked reports whether the stored sessions are still to be left alone.
func (p *Plugin) adoptingLocked(network controller.Network, now time.Time) bool {
	a := p.adoption
	if a == nil {
		return false
	}
	for id := range a.switches {
		if network.Graph.Index(id) >= 0 {
			delete(a.switches, id)
			a.until = now.Add(p.scout.stretch(adoptionLimit))
		}
	}
	if len(a.switches) == 0 && settled(network) {
		for len(a.sessions) > 0 && (p.records[a.sessions[0].Name] == nil || p.controller.Check(network, a.sessions[0]) == nil) {
			a.sessions = a.sessions[1:]
		}
		if grace := now.Add(p.scout.stretch(adoptionGrace)); grace.Before(a.until) {
			a.until = grace
		}
	}
	if len(a.sessions) > 0 && now.Before(a.until) {
		return true
	}
	for _, old := range a.draining {
		p.draining.Push(now.Add(old.Delay+drainMargin).UnixNano(), old)
	}
	p.adoption, p.roll.inheritUntil = nil, now.Add(inheritance)
	return false
}
