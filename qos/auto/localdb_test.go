package auto

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/modacast/modacast/qos"
)

func TestANewPortWaitsForItsDatabase(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBackend(Choice{}, machine{}, map[Kind]backend{TC: recorder{}})
		b.databases = &localDatabases{missed: make(chan struct{}, 1)}
		b.databases.conns.Store(&connections{})
		b.databases.lastSearch.Store(&search{startedAt: time.Now()})
		time.Sleep(time.Minute)
		first := port(1, 1, "here")
		second := port(1, 2, "here")
		wantFirst := func(when string, want error) {
			t.Helper()
			if _, err := b.Ensure(first, nil); !errors.Is(err, want) {
				t.Errorf("%s: got %v, want %v", when, err, want)
			}
		}
		wantFirst("after a search from before the port appeared", qos.ErrSettling)
		b.databases.lastSearch.Store(&search{startedAt: time.Now()})
		wantFirst("after a search that found no daemon", nil)
		b.databases.lastSearch.Store(&search{startedAt: time.Now(), foundDaemon: true})
		wantFirst("once it has waited", nil)

		if _, err := b.Ensure(second, nil); !errors.Is(err, qos.ErrSettling) {
			t.Errorf("while the daemon's database is silent: got %v", err)
		}
		time.Sleep(patience)
		if _, err := b.Ensure(second, nil); err != nil || len(b.Describe(second.ID).Warnings) != 1 {
			t.Errorf("after the wait: got %v and %+v, want one warning", err, b.Describe(second.ID))
		}
	})
}
