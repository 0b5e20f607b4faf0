package live

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/ovsdb"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

// bare has no qdiscs. Port 1 of each switch goes to the other, and port 2 to its host.
func bare() testenv.Spec {
	return testenv.Spec{Switches: []string{"s1", "s2"}, Hosts: []string{"h1", "h2", "f1"}, Links: []testenv.Link{
		{A: "s1", B: "s2"}, {A: "s1", B: "h1"}, {A: "s2", B: "h2"}, {A: "s1", B: "f1"},
	}}
}

func (f *fixture) openOVSDB(t *testing.T, config ovsdb.Config) *ovsdb.Backend {
	t.Helper()
	if config.Dial == nil {
		config.Dial = f.dialAsKernel
	}
	if config.Rate == nil {
		config.Rate = func(topology.Port) topology.Rate { return 10 * mbit }
	}
	if config.Servers == nil {
		config.Servers = []string{tcpServer}
	}
	backend, err := ovsdb.Open(config)
	check(t, err)
	t.Cleanup(func() { check(t, backend.Close()) })
	return backend
}

// switchPort describes port N of switch sN as OpenFlow would.
func (f *fixture) switchPort(t *testing.T, sw, number int) topology.Port {
	t.Helper()
	port := topology.Port{ID: topology.PortID{Switch: openflow.DatapathID(sw), Number: openflow.PortNo(number)}, Name: fmt.Sprintf("s%d-eth%d", sw, number)}
	check(t, f.Do("", func() error {
		link, err := net.InterfaceByName(port.Name)
		if err == nil {
			port.MAC = openflow.MAC(link.HardwareAddr)
		}
		return err
	}))
	return port
}

// queuesAt returns queues 1, 2 and so on.
func queuesAt(rates ...topology.Rate) (queues []qos.Queue) {
	for i, rate := range rates {
		stream := qos.Stream{Source: netip.MustParseAddr("10.0.0.1"), Group: netip.AddrFrom4([4]byte{239, 0, 0, byte(i)})}
		queues = append(queues, qos.Queue{ID: qos.QueueID(i + 1), Stream: stream, Rate: rate, Depth: 5000})
	}
	return queues
}

// awaitEnsure repeats Ensure until its error has this text, or for "<nil>" until there is none.
func awaitEnsure(t *testing.T, backend qos.Queues, port topology.Port, queues []qos.Queue, text string) {
	t.Helper()
	eventually(t, func() string {
		if _, err := backend.Ensure(port, queues); !strings.Contains(fmt.Sprint(err), text) {
			return fmt.Sprintf("got %v, want %q", err, text)
		}
		return ""
	})
}

var htbClass = regexp.MustCompile(`class htb (\S+) .*?(prio \d )?rate (\S+) ceil (\S+)`)

// wantClasses looks at once, since Ensure and Release must have waited.
func (f *fixture) wantClasses(t *testing.T, port topology.Port, sessions ...string) {
	t.Helper()
	var want, got string
	if sessions != nil {
		want = "1:fffe 10Mbit 10Mbit\n1:1 prio 7 200Kbit 10Mbit\n1:f00 prio 0 200Kbit 10Mbit\n"
	}
	for i, rate := range sessions {
		want += fmt.Sprintf("1:%d prio 1 %s 10Mbit\n", i+2, rate)
	}
	for _, m := range htbClass.FindAllStringSubmatch(f.sh(t, "tc class show dev "+port.Name), -1) {
		got += fmt.Sprintf("%s %s%s %s\n", m[1], m[2], m[3], m[4])
	}
	wantSame(t, "classes of "+port.Name, sortedLines(want), sortedLines(got))
}

// rows lists the QoS and Queue tables.
func (f *fixture) rows(t *testing.T) []string {
	t.Helper()
	lines := sortedLines(f.sh(t, "ovs-vsctl -f csv --no-headings list qos -- list queue"))
	return slices.DeleteFunc(lines, func(line string) bool { return line == "\n" })
}

func (f *fixture) awaitRows(t *testing.T, count int) {
	t.Helper()
	eventually(t, func() string {
		if rows := f.rows(t); len(rows) != count {
			return fmt.Sprintf("want %d rows, but have %q", count, rows)
		}
		return ""
	})
}

// suspend stops a daemon of the network until resume is called.
func (f *fixture) suspend(t *testing.T, daemon string) (resume func()) {
	t.Helper()
	pid := f.pidOf(t, daemon)
	check(t, syscall.Kill(pid, syscall.SIGSTOP))
	resume = func() { check(t, syscall.Kill(pid, syscall.SIGCONT)) }
	t.Cleanup(resume)
	return resume
}

// relabelled is a connection on which every bridge seems to be on the kernel's datapath.
type relabelled struct {
	net.Conn
	messages *json.Decoder
	unread   bytes.Reader
}

func (r *relabelled) Read(p []byte) (int, error) {
	if r.unread.Len() == 0 {
		var message json.RawMessage
		if err := r.messages.Decode(&message); err != nil {
			return 0, err
		}
		r.unread.Reset(bytes.ReplaceAll(message, []byte(`"netdev"`), []byte(`"system"`)))
	}
	return r.unread.Read(p)
}

// dialAsKernel lets rows and classes be tested outside the guest, which is slow.
// Open vSwitch builds the same HTB on either datapath; only packets differ.
func (f *fixture) dialAsKernel(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := f.dialAmongSwitches(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &relabelled{Conn: conn, messages: json.NewDecoder(conn)}, nil
}

func TestOVSDBRowsAndClasses(t *testing.T) {
	f, k := startNetwork(t, bare()), quickKeys(t)
	f.restartDatabase(t, k)
	// These are another's, and unused.
	f.sh(t, "ovs-vsctl create qos type=linux-sfq -- create queue other_config:min-rate=5")
	theirs := f.rows(t)
	for _, scenario := range []struct {
		name string
		run  func(*testing.T, keys)
	}{
		{"transports", f.ovsdbTransports}, {"changes", f.ovsdbChanges}, {"refusals", f.ovsdbRefusals},
		{"stalls", f.ovsdbStalls}, {"deletions", f.ovsdbDeletions},
	} {
		t.Run(scenario.name, func(t *testing.T) { scenario.run(t, k) })
		wantSame(t, "rows after "+scenario.name, theirs, f.rows(t))
	}
}

func (f *fixture) ovsdbTransports(t *testing.T, k keys) {
	secure, err := ovsdb.LoadTLS(k.key, k.cert, k.ca)
	check(t, err)
	one, other := f.switchPort(t, 1, 1), f.switchPort(t, 2, 1)
	for _, server := range []string{"unix:" + f.runDir(t) + "/db.sock", tcpServer} {
		backend := f.openOVSDB(t, ovsdb.Config{Servers: []string{server}})
		awaitEnsure(t, backend, one, queuesAt(mbit, 2*mbit), "<nil>")
		f.wantClasses(t, one, "1Mbit", "2Mbit")
		awaitEnsure(t, backend, other, queuesAt(kbit), "<nil>")
		check(t, backend.Release(one.ID))
		f.wantClasses(t, one)
		// The least rate is one MTU a second.
		f.wantClasses(t, other, "12Kbit")
		check(t, backend.Close())
		f.wantClasses(t, other)
	}

	backend := f.openOVSDB(t, ovsdb.Config{Servers: []string{sslServer}, TLS: secure, Dial: f.dialAmongSwitches})
	awaitEnsure(t, backend, one, queuesAt(mbit), "set_queue selects no queue")
	other.MAC[5]++
	awaitEnsure(t, backend, other, nil, "name that switch's server with --ovsdb")
	unsigned, err := ovsdb.LoadTLS(k.serverKey, k.serverCert, k.ca)
	check(t, err)
	backend = f.openOVSDB(t, ovsdb.Config{Servers: []string{sslServer}, TLS: unsigned, Dial: f.dialAmongSwitches})
	awaitEnsure(t, backend, one, nil, "remote error: tls")
}

func (f *fixture) ovsdbChanges(t *testing.T, _ keys) {
	backend, port := f.openOVSDB(t, ovsdb.Config{}), f.switchPort(t, 1, 1)
	awaitEnsure(t, backend, port, queuesAt(mbit, 6*mbit), "<nil>")
	const nextConfig = "ovs-vsctl get open_vswitch . next_cfg"
	before, start := f.sh(t, nextConfig), time.Now()
	for range 1000 {
		_, err := backend.Ensure(port, queuesAt(mbit, 6*mbit))
		check(t, err)
	}
	t.Logf("an Ensure that changes nothing takes %v", time.Since(start)/1000)
	if after := f.sh(t, nextConfig); after != before {
		t.Errorf("next_cfg went from %s to %s with nothing to change", before, after)
	}

	monitor := exec.Command("sh", "-c", "exec tc monitor > $OVS_RUNDIR/events") //nolint:noctx // The network ends it.
	_, err := f.Spawn(monitor)
	check(t, err)
	f.awaitSuccess(t, "tc qdisc replace dev lo root pfifo; tc qdisc del dev lo root; test -s $OVS_RUNDIR/events")
	start = time.Now()
	_, err = backend.Ensure(port, queuesAt(6*mbit, mbit))
	check(t, err)
	t.Logf("lowering one queue and raising another takes %v", time.Since(start))
	f.wantClasses(t, port, "6Mbit", "1Mbit")
	f.awaitSuccess(t, "grep -q '1:2 .* rate 6Mbit' $OVS_RUNDIR/events")
	events := f.sh(t, "grep "+port.Name+" $OVS_RUNDIR/events")
	check(t, monitor.Process.Kill())
	if !regexp.MustCompile(`1:3 .* rate 1Mbit`).MatchString(regexp.MustCompile(`1:2 .* rate 6Mbit`).Split(events, 2)[0]) || strings.Contains(events, "deleted") {
		t.Errorf("want queue 2 lowered before queue 1 is raised, both in place:\n%s", events)
	}

	for _, damage := range []string{"clear port s1-eth1 qos", "set qos s1-eth1 other_config:max-rate=5000000", "remove qos s1-eth1 queues 1"} {
		f.sh(t, "ovs-vsctl "+damage)
		_, err = backend.Ensure(port, queuesAt(6*mbit))
		check(t, err)
		f.wantClasses(t, port, "6Mbit")
		f.awaitRows(t, 2+4)
	}
}

func (f *fixture) ovsdbRefusals(t *testing.T, _ keys) {
	backend, port := f.openOVSDB(t, ovsdb.Config{}), f.switchPort(t, 1, 1)
	f.sh(t, "ovs-vsctl set port s1-eth1 qos=@q -- --id=@q create qos type=linux-htb")
	before := f.rows(t)
	awaitEnsure(t, backend, port, queuesAt(mbit), "QoS row that is not modacast's")
	check(t, backend.Release(port.ID))
	wantSame(t, "rows after a refusal", before, f.rows(t))
	f.sh(t, "ovs-vsctl destroy qos s1-eth1 -- clear port s1-eth1 qos")

	awaitEnsure(t, f.openOVSDB(t, ovsdb.Config{Rate: func(topology.Port) topology.Rate { return 0 }}), port, nil, "--port-rate s1-eth1=RATE")
	awaitEnsure(t, backend, port, queuesAt(mbit), "<nil>")
	deep := queuesAt(mbit, mbit)
	deep[1].Depth = 100_000
	awaitEnsure(t, backend, port, deep, "txqueuelen of 1000")
	rival := f.openOVSDB(t, ovsdb.Config{Grace: time.Nanosecond})
	awaitEnsure(t, rival, port, nil, "another modacast")
	check(t, rival.Close())
	f.wantClasses(t, port, "1Mbit")
	if leaf := f.sh(t, "tc qdisc show dev s1-eth1 invisible"); !strings.Contains(leaf, "parent 1:2 limit 1000p") {
		t.Errorf("a queue does not hold txqueuelen frames:\n%s", leaf)
	}
}

func (f *fixture) ovsdbStalls(t *testing.T, k keys) {
	// This server takes connections, and never answers.
	mute, err := f.Listen(t.Context(), "127.0.0.1:6642")
	check(t, err)
	defer mute.Close()
	backend := f.openOVSDB(t, ovsdb.Config{Servers: []string{"tcp:127.0.0.1:6642", tcpServer}})
	kept, released := f.switchPort(t, 1, 1), f.switchPort(t, 2, 1)
	awaitEnsure(t, backend, kept, queuesAt(mbit), "<nil>")
	awaitEnsure(t, backend, released, queuesAt(mbit), "<nil>")

	resume := f.suspend(t, "ovs-vswitchd")
	_, err = backend.Ensure(kept, queuesAt(2*mbit))
	wantError(t, err, "has not applied")
	// The rows are right by now, but that is not enough.
	_, err = backend.Ensure(kept, queuesAt(2*mbit))
	wantError(t, err, "has not applied")
	_, err = backend.Ensure(released, queuesAt(mbit))
	check(t, err)
	resume()
	awaitEnsure(t, backend, kept, queuesAt(2*mbit), "<nil>")

	f.stopDaemon(t, "ovsdb-server")
	awaitEnsure(t, backend, kept, queuesAt(2*mbit), "OVSDB server "+tcpServer)
	check(t, backend.Release(released.ID))
	f.startDatabase(t, k.serverOptions()...)
	f.awaitRows(t, 2+4)
	awaitEnsure(t, backend, kept, queuesAt(2*mbit), "<nil>")
	f.wantClasses(t, kept, "2Mbit")
	f.wantClasses(t, released)
}

func (f *fixture) ovsdbDeletions(t *testing.T, _ keys) {
	backend := f.openOVSDB(t, ovsdb.Config{})
	for _, port := range []topology.Port{f.switchPort(t, 1, 1), f.switchPort(t, 2, 1), f.switchPort(t, 2, 2)} {
		awaitEnsure(t, backend, port, queuesAt(mbit), "<nil>")
	}
	f.sh(t, "ovs-vsctl del-port s1-eth1")
	f.awaitRows(t, 2+2*4)
	f.sh(t, "ovs-vsctl del-br s2")
	f.awaitRows(t, 2)
}
