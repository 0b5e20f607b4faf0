package live

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/protocol/event"
)

// checkSourceQueue is for a source on a port of s1, whose link has bw=10, delay=5ms and max_queue_size=10.
func (k *kernelLab) checkSourceQueue(t *testing.T, source, port, receiver string) {
	warning := regexp.MustCompile(`The source's own queue, on its link to ` + port + `, holds only 10 frames.* limit of (\d+), which in Mininet is max_queue_size`)
	session := talk(4, source, receiver)
	status := func() client.Session {
		shown, err := k.remote.Session(t.Context(), session.Name)
		check(t, err)
		return shown
	}
	session.Rate, session.Burst, session.Frame = 500*kbit, 30_000, 200
	session.MaxDelay, session.MaxSkew = 2*time.Second, time.Second
	printed := k.server.session(t, 0, nil, addLine(k.Network, session))
	advice := warning.FindStringSubmatch(printed)
	if advice == nil {
		t.Fatalf("session add printed no warning:\n%s", printed)
	}
	if warnings := status().Warnings; len(warnings) != 1 || !warning.MatchString(warnings[0]) {
		t.Errorf("the session's warnings are %q", warnings)
	}
	eventually(t, func() string {
		list, err := k.remote.Events(t.Context(), 0, false)
		check(t, err)
		if !slices.ContainsFunc(list.Events, func(e client.Event) bool {
			return e.Kind == event.Warning && e.Session == session.Name && warning.MatchString(e.Text)
		}) {
			return fmt.Sprintf("no event has the warning: %+v", list.Events)
		}
		return ""
	})

	short := k.run(t, 500*ms, nil, session)[0]
	lost := short.Between(source, "s1").Lost
	t.Logf("with a queue of 10 frames, the source's link lost %d of %d packets", lost, short.Sent())
	if lost == 0 || short.Between("s1", receiver).Lost > 0 {
		t.Errorf("the burst must lose packets there and nowhere else, and the rest of the path gave %+v", short.Between("s1", receiver))
	}

	// max_queue_size is a setting of both ends of a link. It goes in params too, from which Mininet may set the link up again.
	out, err := k.mininet.Command(t.Context(), fmt.Sprintf(
		`py [(i.params.update(max_queue_size=%s), i.config(bw=10, delay="5ms", max_queue_size=%[1]s)["tcoutputs"]) for i in (%s.intf(), s1.intf(%q))]`,
		advice[1], source, port))
	if err != nil || strings.Contains(out, "rror") {
		t.Fatalf("Mininet could not set the link up again: %v\n%s", err, out)
	}
	eventually(t, func() string {
		if got := status(); len(got.Warnings) > 0 || got.Status != "active" {
			return fmt.Sprintf("the session is %s (%s), with the warnings %q", got.Status, got.Reason, got.Warnings)
		}
		return ""
	})
	got := k.run(t, 500*ms, nil, session)[0].Between(source, receiver)
	t.Logf("with a queue of %s frames: %+v", advice[1], got)
	if got.Lost > 0 || got.Count < int(session.Burst/session.Frame) || got.Max > session.MaxDelay {
		t.Error("the whole burst must arrive in time")
	}
	k.end(t, session.Name)
}
