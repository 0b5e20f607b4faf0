package settings_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/server/settings"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// configure gives the flags' values after all three sources, or the error.
func configure(args string, environment map[string]string, file string) string {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	api, groups, querier := flags.String("api", "default", ""), flags.Int("max-groups", 1, ""), flags.Bool("querier", true, "")
	shares := flags.StringArray("reservable", nil, "repeatable")
	flags.String("config", "", "")
	var policies []controller.Policy
	err := flags.Parse(strings.Fields(args))
	if err == nil {
		err = settings.FromEnvironment(flags, func(name string) string { return environment[name] })
	}
	var unread settings.Policies
	if err == nil {
		unread, err = settings.FromFile(flags, []byte(file))
	}
	if err == nil {
		policies, err = unread.Read(nil)
	}
	if err != nil {
		return err.Error()
	}
	text := fmt.Sprint(*api, " ", *groups, *querier, *shares)
	for _, p := range policies {
		text += fmt.Sprintf(" %s %v %v %v %q", p.Terms.Name, p.Groups, p.Sources, p.Terms.Traffic.Rate, p.Terms.Hold)
	}
	return text
}

func TestFlagsComeBeforeVariablesAndTheFile(t *testing.T) {
	const file = "api: file\nmax-groups: 3\nquerier: off\nreservable: [a, b]"
	variables := map[string]string{"MODACAST_API": "variable", "MODACAST_RESERVABLE": "c, d", "MODACAST_QUERIER": "Yes"}
	for _, c := range [][2]string{
		{configure("", nil, "# nothing\n"), "default 1 true []"},
		{configure("", nil, file), "file 3 false [a b]"},
		{configure("", variables, file), "variable 3 true [c d]"},
		{configure("--api flag --reservable e --max-groups 1", variables, file), "flag 1 true [e]"},
		{configure("", map[string]string{"MODACAST_QUERIER": "maybe"}, ""), `MODACAST_QUERIER: "maybe" is neither true nor false`},
	} {
		if c[0] != c[1] {
			t.Errorf("got %s; want %s", c[0], c[1])
		}
	}
}

func TestTheConfigurationFile(t *testing.T) {
	const policy = "policies:\n- {name: tv, groups: 239.1.2.3/16, sources: 10.0.0.1, rate: 2 Mbps, burst: 15kB, max_delay: 150ms"
	for file, want := range map[string]string{
		"---\r\nMax_Groups : ' 7 '\r\nreservable: a\r\n---\r\n": "default 7 true [a]",
		policy + ", hold: Auto}":                                `tv 239.1.0.0/16 [10.0.0.1/32] 2 Mbit/s ""`,
		policy + ", hold: autoalways}":                          `line 2: hold: "autoalways" is not one of`,
		policy + ", priority: 101}":                             "line 2: invalid session: policy \"tv\": priority 101",
		policy + ", prioriti: 1}":                               `line 2: unknown key "prioriti"; did you mean "priority"?`,
		"policies:\n- name: tv":                                 "line 2: groups is missing",
		"api: a\nmax-group: 3":                                  `line 2: unknown key "max-group"; did you mean "max-groups"?`,
		"config: other.yaml":                                    "the known ones are api, max-groups, policies, querier, reservable",
		"api: a\nAPI: b":                                        "line 2: api is given twice",
		"api:":                                                  "line 1: api: its value is missing",
		"api: [a, b]":                                           "line 1: api: one value is expected",
		"api:\u00a0pasted":                                      "pasted 1 true",
		"api=a":                                                 "line 1: keys with values are expected",
		"api: a\n---\napi: b":                                   "must be one document",
		"policies: &loop [*loop]":                               "nested deeper",
		"api: " + strings.Repeat("[", 20_000):                   "nested deeper",
	} {
		if got := configure("", nil, file); !strings.Contains(got, want) {
			t.Errorf("%.80q: got %s; want %s", file, got, want)
		}
	}
}

func TestOnlyNearMissesAmongVariablesAreRefused(t *testing.T) {
	flags := []string{"api", "state", "table", "query-interval", "admin-token"}
	for variable, want := range map[string]string{
		"MODACAST_API": "", "MODACAST_DATA": "", "MODACAST_BINARY": "", "MODACAST_PORT": "", "QUERY_INTERVL": "", "MODACAST_": "",
		"MODACAST_QUERY_INTERVL": "MODACAST_QUERY_INTERVAL", "MODACAST_ADMIN_TOKNE": "MODACAST_ADMIN_TOKEN", "modacast_api": "MODACAST_API",
	} {
		err := settings.CheckEnvironment([]string{variable + "=hunter2"}, flags)
		if text := fmt.Sprint(err); (err == nil) != (want == "") || !strings.Contains(text, want) || strings.Contains(text, "hunter2") {
			t.Errorf("%s: got %v; want %q", variable, err, want)
		}
	}
}

const talk = "\n- {name: talk, source: 10.0.0.1, group: 239.1.1.1, rate: 200kbit, burst: 3kB, max-delay: 1s"

func TestFaultsInASessionsFile(t *testing.T) {
	for file, want := range map[string]string{
		"":                                    "it is empty",
		"sessions:":                           "write [] for none",
		"session: []":                         `did you mean "sessions"?`,
		"sessions:" + talk + "}" + talk + "}": `line 3: the name "talk" is taken, on line 2`,
		"sessions:" + talk + "}" + strings.Replace(talk, "talk", "chat", 1) + "}": `line 3: "talk" already carries 239.1.1.1`,
		"sessions:" + talk + ", receiver: 10.0.0.2}":                              `did you mean "receivers"?`,
		"sessions:" + talk + ", receivers: [h2]}":                                 `line 2: receivers: "h2" is not an IP address`,
		"sessions:" + talk + ", receivers: 10.0.0.1}":                             "line 2: invalid session: receiver 10.0.0.1 is the source",
		"sessions:" + talk + ", max-skew: 40}":                                    `line 2: max-skew: "40" has no unit`,
	} {
		if _, err := settings.ReadSessions([]byte(file), nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v; want %s", file, err, want)
		}
	}
}

func TestWhatIsExportedIsReadBackExactly(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	round := func(least int64) int64 {
		return (least + random.Int64N(999)) * []int64{1, 1000, 1_000_000}[random.IntN(3)]
	}
	var sessions []controller.Request
	for i, name := range slices.Repeat([]string{"null", "true", "007", "1e3", "Zürich"}, 40) {
		r := controller.Request{
			Name: name + strings.Repeat("0", i/5), Source: netip.MustParseAddr("fd00::"), Group: netip.MustParseAddr(fmt.Sprintf("ff0e::%x", i)),
			VLAN: uint16(random.IntN(3)), Open: random.IntN(2) == 0, Priority: random.IntN(3), Preempt: random.IntN(2) == 0,
			Traffic: qos.Traffic{Rate: topology.Rate(round(1000)), Burst: topology.Size(round(64))}, MaxDelay: time.Duration(round(1)) * time.Microsecond,
			Hold: []controller.Hold{"", controller.HoldAlways, controller.HoldNever}[random.IntN(3)],
		}
		for j := range random.IntN(3) {
			r.Receivers, r.MaxSkew = append(r.Receivers, netip.MustParseAddr(fmt.Sprintf("fd0%d::", j+1))), new(time.Duration(j)*1500*time.Microsecond)
		}
		sessions = append(sessions, r)
	}
	for _, marshal := range []func(any) ([]byte, error){yaml.Marshal, json.Marshal} {
		for _, sessions := range [][]controller.Request{nil, sessions} {
			text, err := marshal(settings.NewSessionsFile(sessions))
			if err != nil {
				t.Fatal(err)
			}
			if read, err := settings.ReadSessions(text, nil); err != nil || !slices.EqualFunc(read, sessions, controller.Request.Equal) {
				t.Errorf("got %v from %.600s", err, text)
			}
		}
	}
}

func FuzzFiles(f *testing.F) {
	f.Add("sessions:" + talk + ", receivers: [10.0.0.2], open: no}")
	f.Add("reservable: &a [b]\npolicies:\n- {name: tv, groups: 239.1.0.0/16, sources: *a, rate: 2M, burst: 15kB, max-delay: 1s}\n---\n")
	f.Fuzz(func(t *testing.T, text string) {
		configure("", nil, text)
		sessions, err := settings.ReadSessions([]byte(text), nil)
		if err != nil {
			return
		}
		written, _ := yaml.Marshal(settings.NewSessionsFile(sessions))
		if again, err := settings.ReadSessions(written, nil); err != nil || !slices.EqualFunc(again, sessions, controller.Request.Equal) {
			t.Errorf("got %v from %s", err, written)
		}
	})
}
