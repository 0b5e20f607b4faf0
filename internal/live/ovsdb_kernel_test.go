package live

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/modacast/modacast/internal/api"
	"github.com/modacast/modacast/internal/doctor"
	"github.com/modacast/modacast/qos/ovsdb"
	"github.com/modacast/modacast/testenv"
)

var (
	sessionServed  = regexp.MustCompile(`class htb 1:2 .*\n Sent [1-9]\d* bytes \d+ pkt \(dropped 0,`)
	defaultDropped = regexp.MustCompile(`class htb 1:1 .*\n Sent .*\(dropped \d{3,},`)
)

func TestBoundsHoldWithOVSDBQueues(t *testing.T) {
	if !inGuest() {
		runInGuest(t)
		return
	}
	spec := bare()
	spec.KernelDatapath = true
	p, k := patient{startNetwork(t, spec), program(t)}, quickKeys(t)
	p.sh(t, "ovs-appctl -t ovsdb-server ovsdb-server/add-remote ptcp:6640:127.0.0.1")
	flags := "--queues ovsdb --ovsdb " + tcpServer
	for _, port := range []string{"s1-eth2", "s1-eth3", "s2-eth1", "2/s2-eth2"} {
		flags += " --port-rate " + port + "=20mbit"
	}
	p.wantFault(t, "DOCTOR "+flags, doctor.LinkRate, "s1-eth1")

	cmd := exec.Command(p.binary, strings.Fields("serve --allowance 50ms --port-rate 1mbit "+flags)...) //nolint:noctx // The network ends it.
	cmd.Stderr = t.Output()
	exited, err := p.Spawn(cmd)
	check(t, err)
	session := talk(1, "h1", "h2")
	session.Rate, session.Burst, session.MaxDelay, session.MaxSkew = 100*kbit, 2000, 600*ms, 600*ms
	var admitted api.Session
	// It is refused until the switches have connected.
	eventually(t, func() string {
		out, err := p.Exec(t.Context(), "", p.binary, strings.Fields("session "+addLine(p.Network, session)+" --json")...)
		if err != nil {
			return fmt.Sprint(out, err)
		}
		check(t, json.Unmarshal([]byte(out), &admitted))
		return ""
	})

	// The flood keeps 1,000 frames in the default queue, which is 3.2 s of the link.
	trace := p.run(t, 5*time.Second, []testenv.Flood{{From: "f1", To: "h2", Rate: 2500 * kbit, Frame: 400}}, session)[0]
	promises := promisesOf(p.Network, session, admitted)
	for _, breach := range session.Breaches(promises, trace) {
		t.Error(breach)
	}
	for _, promise := range promises {
		t.Logf("%s to %s, within %v: %+v", promise.From, promise.To, promise.Bound, trace.Between(promise.From, promise.To))
	}
	if stats := p.sh(t, "tc -s class show dev s1-eth1"); !sessionServed.MatchString(stats) || !defaultDropped.MatchString(stats) {
		t.Errorf("want the session in its own queue, and the flood overflowing another:\n%s", stats)
	}

	// After a kill, the next run takes over in place the rows that it has a use for, and removes the rest.
	const rowOfLink = "ovs-vsctl get port s1-eth1 qos"
	before, port := p.sh(t, rowOfLink), p.switchPort(t, 1, 1)
	check(t, cmd.Process.Signal(syscall.SIGKILL))
	wantError(t, <-exited, "killed")
	p.restartDatabase(t, k)
	secure, err := ovsdb.LoadTLS(k.key, k.cert, k.ca)
	check(t, err)
	next := p.openOVSDB(t, ovsdb.Config{Servers: []string{sslServer}, TLS: secure, Dial: p.dialAmongSwitches, Grace: 3 * time.Second})
	awaitEnsure(t, next, port, queuesAt(2*mbit), "<nil>")
	p.wantClasses(t, port, "2Mbit")
	p.awaitRows(t, 4)
	if after := p.sh(t, rowOfLink); after != before {
		t.Errorf("the QoS row was %s, and is %s", before, after)
	}
	check(t, next.Close())
	p.awaitRows(t, 0)
}
