package plugin

import (
	"context"
	"fmt"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin/internal/bell"
	"github.com/modacast/modacast/plugin/internal/stored"
)

const (
	saveTimeout = 5 * time.Second
	saveRetry   = time.Second
)

// Store keeps sessions while the plugin is not running. Package store has two.
type Store interface {
	// Load returns every record, by name.
	Load(ctx context.Context) (map[string][]byte, error)
	// Save writes records, and deletes those that are nil. When it returns nil they are
	// durable. After an error each is either as it was or as it was to be.
	Save(ctx context.Context, records map[string][]byte) error
}

// archive is the plugin's side of its store.
type archive struct {
	due bell.Bell
	// waiters want the outcome of the next write. The plugin's lock guards them.
	waiters []chan<- error
	// The rest belongs to the one who writes. retryAt is when to try again after a failure,
	// if nobody waits, and written names the records that may be in the store.
	retryAt time.Time
	written map[string]bool
}

// flush returns when all that has changed so far is stored.
func (p *Plugin) flush() error {
	if p.config.Store == nil {
		return nil
	}
	outcome := make(chan error, 1)
	p.mu.Lock()
	p.archive.waiters = append(p.archive.waiters, outcome)
	p.mu.Unlock()
	p.archive.due.Ring()
	return <-outcome
}

// keep writes changes as they come. All that gather during one write share the next,
// which is what makes many admissions a second durable.
func (p *Plugin) keep(ctx context.Context) {
	var retry <-chan time.Time
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-p.archive.due:
		case <-retry:
		}
		p.mu.Lock()
		if failing && len(p.archive.waiters) == 0 && time.Now().Before(p.archive.retryAt) {
			p.mu.Unlock()
			continue
		}
		records, policies := p.unsavedLocked()
		waiters := p.archive.waiters
		p.archive.waiters = nil
		p.mu.Unlock()

		err := p.save(ctx, records, policies)
		if retry = nil; err != nil {
			err, retry = fmt.Errorf("cannot store sessions: %w", err), time.After(saveRetry)
			p.mu.Lock()
			for name := range records {
				p.controller.Resave(name)
			}
			p.archive.retryAt = time.Now().Add(saveRetry / 2)
			p.mu.Unlock()
		}
		if err != nil && !failing {
			p.journal.add(Event{Kind: EventStoreFailed, Text: err.Error()})
		}
		failing = err != nil
		for _, outcome := range waiters {
			outcome <- err
		}
	}
}

func (p *Plugin) unsavedLocked() (records map[string]controller.Record, policies map[string]string) {
	records, policies = p.controller.Unsaved(), map[string]string{}
	for name := range records {
		if r := p.records[name]; r == nil || r.leaving > 0 {
			records[name] = controller.Record{}
		} else {
			policies[name] = r.policy
		}
	}
	return records, policies
}

func (p *Plugin) save(ctx context.Context, records map[string]controller.Record, policies map[string]string) (err error) {
	batch := make(map[string][]byte, len(records))
	for name, record := range records {
		if record.Live != nil {
			if batch[name], err = stored.Encode(record, policies[name]); err != nil {
				return err
			}
			p.archive.written[name] = true
		} else if p.archive.written[name] {
			batch[name] = nil
		}
	}
	if len(batch) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, saveTimeout)
	defer cancel()
	if err := p.config.Store.Save(ctx, batch); err != nil {
		return err
	}
	for name, data := range batch {
		if data == nil {
			delete(p.archive.written, name)
		}
	}
	return nil
}
