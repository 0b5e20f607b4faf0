package fixed_test

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/fixed"
	"github.com/modacast/modacast/topology"
)

const (
	ms   = time.Millisecond
	mbit = topology.Mbit
)

var (
	three = []qos.QueueID{1, 2, 3}
	chip  = topology.Port{Name: "p", Speed: 840 * mbit}
	veth  = topology.Port{Name: "p", Speed: 10 * topology.Gbit, Software: true}
)

func ensure(port topology.Port, settings fixed.Settings, queues ...qos.Queue) (qos.Egress, string, error) {
	backend, err := fixed.New(fixed.Options{ForPort: func(topology.Port) fixed.Settings { return settings }})
	if err != nil {
		return qos.Egress{}, "", err
	}
	egress, err := backend.Ensure(port, queues)
	return egress, strings.Join(backend.Describe(port.ID).Warnings, "\n"), err
}

func TestTheModel(t *testing.T) {
	// Discovery's probes take 2 Mbit/s and 17,500 B on the fast port, and 64 kbit/s and 1,424 B on the slow one.
	for _, c := range []struct {
		name     string
		port     topology.Port
		settings fixed.Settings
		service  topology.Rate
		other    qos.Traffic
	}{
		{"a wire", chip, fixed.Settings{Queues: three}, 600 * mbit, qos.Traffic{Rate: 2 * mbit, Burst: 17500 + 1518}},
		{"HTB", veth, fixed.Settings{Queues: three, Rate: 2 * mbit}, 1900_000, qos.Traffic{Rate: 100_000, Burst: 1424 + 1518 + 3*(1564+1518)}},
		{"offload", veth, fixed.Settings{Queues: three[:1], Rate: 2 * mbit, Frame: 70000}, 1900_000, qos.Traffic{Rate: 76_000, Burst: 1424 + 1564 + 140000}},
	} {
		egress, _, err := ensure(c.port, c.settings)
		if err != nil {
			t.Fatalf("%s: %v", c.name, err)
		}
		if got := egress.Classes; got.Service != c.service || got.Other != c.other || egress.Reservable >= got.Service-got.Other.Rate || egress.MaxFrame != 1518 {
			t.Errorf("%s: got %+v and %+v", c.name, egress, got)
		}
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	for _, c := range []struct {
		port     topology.Port
		settings fixed.Settings
		want     string
	}{
		{chip, fixed.Settings{}, "name them with --fixed-queues"},
		{veth, fixed.Settings{Queues: three}, "--port-rate p=RATE"},
		{topology.Port{}, fixed.Settings{Queues: three}, "states no speed"},
		{chip, fixed.Settings{Queues: three, Rate: topology.Gbit}, "its speed is 840 Mbit/s"},
		{veth, fixed.Settings{Queues: three, Rate: 40_000}, "too slow"},
		{veth, fixed.Settings{Queues: []qos.QueueID{1, 2, 3, 4, 5, 6, 7, 8}, Rate: mbit}, "at most 7 queues"},
		{chip, fixed.Settings{Queues: []qos.QueueID{1, 0}}, "queue 0"},
		{chip, fixed.Settings{Queues: []qos.QueueID{1, 1}}, "twice"},
		{chip, fixed.Settings{Queues: []qos.QueueID{topology.ProbeQueue}}, "highest id"},
		{chip, fixed.Settings{Queues: three, Limits: []time.Duration{ms}}, "one for each"},
		{chip, fixed.Settings{Queues: three, Limits: []time.Duration{ms, 3 * ms, 2 * ms}}, "must rise"},
		{chip, fixed.Settings{Queues: three, Buffer: 2000}, "discovery's probes"},
	} {
		if _, _, err := ensure(c.port, c.settings); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v, want %q", c.settings, err, c.want)
		}
	}
}

func TestTheAdvisedLimitIsTheLeast(t *testing.T) {
	for _, port := range []topology.Port{chip, veth} {
		try := func(limit time.Duration) error {
			_, _, err := ensure(port, fixed.Settings{Queues: three[:1], Rate: 2 * mbit, Limits: []time.Duration{limit}})
			return err
		}
		err := try(ms)
		if err == nil {
			t.Fatal("a limit of less than one frame was taken")
		}
		least, err := time.ParseDuration(regexp.MustCompile(`\S+$`).FindString(err.Error()))
		if err != nil || try(least) != nil || try(least-30*time.Microsecond) == nil {
			t.Errorf("%v is not the least limit: %v", least, err)
		}
	}
}

func TestWarnings(t *testing.T) {
	card := topology.Port{Speed: 10 * mbit, Software: true}
	deep := []qos.Queue{{ID: 2, Depth: 20000}, {ID: 2, Depth: 20000}}
	for _, c := range []struct {
		port     topology.Port
		settings fixed.Settings
		queues   []qos.Queue
		want     string
	}{
		{chip, fixed.Settings{Queues: three}, []qos.Queue{{ID: 1, Depth: 20000}, {ID: 2, Depth: 20000}}, ""},
		{chip, fixed.Settings{Queues: three}, deep, "Queue 2 of p"},
		{chip, fixed.Settings{Queues: three, Buffer: 100000}, deep, ""},
		{veth, fixed.Settings{Queues: three, Rate: mbit}, nil, "TCP offload"},
		{veth, fixed.Settings{Queues: three, Rate: mbit, Frame: 1518}, nil, ""},
		{card, fixed.Settings{Queues: three, Rate: 9 * mbit, Frame: 1518}, nil, "to 7.142 Mbit/s"},
	} {
		if _, got, err := ensure(c.port, c.settings, c.queues...); err != nil || !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%+v: got %q and %v, want %q", c.settings, got, err, c.want)
		}
	}
}

func TestClassesStayTheSameUntilThePortChanges(t *testing.T) {
	backend, err := fixed.New(fixed.Options{Settings: fixed.Settings{Queues: three}})
	if err != nil {
		t.Fatal(err)
	}
	first, _ := backend.Ensure(chip, nil)
	second, _ := backend.Ensure(chip, []qos.Queue{{ID: 1}})
	slower, _ := backend.Ensure(topology.Port{Name: "p", Speed: 84 * mbit}, nil)
	if first != second || slower.Classes.Service != 60*mbit {
		t.Errorf("got %+v, %+v and %+v", first, second, slower)
	}
}
