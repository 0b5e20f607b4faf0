package tc

import (
	"slices"
	"strings"
	"testing"

	"github.com/modacast/modacast/topology"
)

func TestInspector(t *testing.T) {
	for name, test := range map[string]struct {
		setup             setup
		speed             topology.Rate
		badQdisc, badRate bool
	}{
		"a Mininet link":  {delayed(), 0, false, false},
		"a foreign qdisc": {setup{otherQdisc(atRoot, 5, "hfsc")}, 0, true, false},
		"no rate":         {nil, 0, false, true},
		"a bare veth":     {nil, topology.Gbit, false, false},
	} {
		withPort(t, name, test.setup, func(t *testing.T, f *fixture) {
			inspector := newInspector(f.backend.kernel)
			f.port.Speed = test.speed
			f.linux.changes = nil
			got, err := inspector.Inspect(f.port)
			if err != nil || (got.Qdisc != nil) != test.badQdisc || (got.Rate != nil) != test.badRate {
				t.Errorf("the inspection is %+v, with error %v", got, err)
			}
			f.wantChanges()
		})
	}
	withPort(t, "a remote port of the same name", nil, func(t *testing.T, f *fixture) {
		inspector := newInspector(f.backend.kernel)
		remote := f.port
		remote.MAC[4]++
		if !inspector.Has(f.port) || inspector.Has(remote) {
			t.Errorf("Has gives %t for the local port and %t for the remote one", inspector.Has(f.port), inspector.Has(remote))
		}
		_, err := inspector.Inspect(remote)
		wantError(t, err, "not an interface of this machine")
	})
}

func TestInspectorGivesTheBackEndsWarnings(t *testing.T) {
	withPort(t, "a card that obeys PAUSE, with a full alias", limited(), func(t *testing.T, f *fixture) {
		f.becomeCard()
		f.pause = true
		f.link.Attrs().Alias = strings.Repeat("x", 250)
		inspector := newInspector(f.backend.kernel)
		f.linux.changes = nil
		if _, err := inspector.Inspect(f.port); err != nil {
			t.Fatal(err)
		}
		got := inspector.Facts(f.port).Warnings
		f.wantChanges()
		f.ensure(session(1, 2))
		if want := f.backend.Describe(f.port.ID).Warnings; len(got) != 2 || !slices.Equal(got, want) {
			t.Errorf("the inspector warns of %q, and the back end of %q", got, want)
		}
	})
}
