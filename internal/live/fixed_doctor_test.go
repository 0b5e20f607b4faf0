package live

import (
	"slices"
	"strings"
	"testing"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/cli/doctor"
)

// setQueue returns the command that changes a setting of a queue of the link between the switches.
func setQueue(queue, setting string) string {
	return `ovs-vsctl set queue "$(ovs-vsctl get qos ` + fixedLink + ` queues:` + queue + `)" other-config:` + setting
}

func (l *fixedLab) wantVerdicts(t *testing.T, want ...string) {
	t.Helper()
	// A busy guest can miss the moment at which both queues have a backlog. A wrong verdict gets no second try.
	var got []string
	eventually(t, func() string {
		result, err := l.remote.TestPriorities(t.Context(), client.PriorityTestRequest{DatapathID: "0000000000000001", Port: 1})
		if err != nil {
			return err.Error()
		}
		t.Logf("%+v", result.Pairs)
		got = nil
		for _, pair := range result.Pairs {
			got = append(got, pair.Verdict)
		}
		if slices.Contains(got, "unknown") {
			return "the port could not be loaded enough"
		}
		return ""
	})
	if !slices.Equal(got, want) {
		t.Errorf("the verdicts are %q, want %q", got, want)
	}
}

func (l *fixedLab) checkDoctor(t *testing.T) {
	line := "DOCTOR " + l.flags
	l.sh(t, setQueue("2", "priority=0"))
	l.wantVerdicts(t, "not-strict", "strict", "strict")
	l.sh(t, l.wantFault(t, line, doctor.FixedQueues, fixedLink).Command)
	l.wantVerdicts(t, "strict", "strict", "strict")
	if !*long {
		return
	}

	// An ordinary user cannot read the database, and can still have the port tested.
	report := l.examine(t, asNobody+line+" --load-port "+fixedLink)
	results := slices.DeleteFunc(slices.Concat(report.Notes, report.Warnings), func(f doctor.Finding) bool { return f.Check != doctor.Priority })
	if report.Bridges != 0 || len(report.Faults) > 0 || len(results) != 3 || !strings.Contains(results[0].Problem, "has strict priority") {
		t.Errorf("after the cure, doctor found %+v", report)
	}
	if report := l.examine(t, line); len(report.Faults)+len(report.Warnings) > 0 || report.Ports != 7 {
		t.Errorf("on the recipe, doctor found %+v", report)
	}
	l.sh(t, setQueue("0", "priority=1"))
	l.wantVerdicts(t, "strict", "strict", "not-strict")
	if faults := l.examine(t, asNobody+line+" --load-port 1/"+fixedLink).Faults; len(faults) != 1 || faults[0].Check != doctor.Priority {
		t.Errorf("with queue 0 above queue 3, doctor found %+v", faults)
	}
	l.cure(t, line, doctor.FixedQueues, fixedLink)
	for _, c := range []struct {
		mistake string
		check   doctor.Check
	}{
		{"ovs-vsctl clear port " + fixedLink + " qos", doctor.FixedQueues},
		{"ovs-vsctl remove qos " + fixedLink + " queues 2", doctor.FixedQueues},
		{setQueue("0", "min-rate=500000"), doctor.FixedQueues},
		{"ovs-vsctl set qos " + fixedLink + " other-config:max-rate=1000000", doctor.LinkRate},
		{"tc qdisc replace dev " + fixedLink + " root handle 5: htb", doctor.FixedQueues},
	} {
		l.sh(t, c.mistake)
		l.cure(t, line, c.check, fixedLink)
	}
	l.sh(t, "tc qdisc replace dev "+fixedLink+" parent 1:1 pfifo")
	for _, warning := range l.examine(t, line).Warnings {
		if _, command, found := strings.Cut(warning.Problem, "run: "); found {
			l.sh(t, command)
		}
	}
	if shown := l.sh(t, "tc qdisc show dev "+fixedLink); !strings.Contains(shown, "tbf") {
		t.Errorf("no warning's command has put the TBF back:\n%s", shown)
	}
	l.awaitWarnings(t, line)
	l.wantVerdicts(t, "strict", "strict", "strict")
}
