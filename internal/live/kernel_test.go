package live

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/internal/testutil/need"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

// The line h1-s1-s2-s3-h2 has every kind of TCLink. The f hosts can flood it, and
// h3 is behind a link that loses frames. h4 has a short queue.
const kernelTopology = `
from mininet.topo import Topo

class Line(Topo):
    def build(self):
        s1, s2, s3 = (self.addSwitch(f"s{n}") for n in (1, 2, 3))
        def host(name, number):
            return self.addHost(name, ip=f"10.0.0.{number}/8")
        self.addLink(s1, s2, bw=1, delay="30ms", max_queue_size=100)
        self.addLink(s2, s3, bw=2)
        self.addLink(host("h1", 1), s1, bw=2, delay="20ms")
        self.addLink(host("h2", 2), s3, delay="40ms")
        self.addLink(host("h3", 3), s3, loss=20)
        for n, switch in enumerate((s1, s2, s3), start=1):
            self.addLink(host(f"f{n}", 10 + n), switch)
        self.addLink(host("h4", 4), s1, bw=10, delay="5ms", max_queue_size=10)

topos = {"line": Line}
`

// guestAllowance is wide, since all of the guest shares one emulated processor.
const guestAllowance = 50 * ms

var kernelDelays = map[[2]string]time.Duration{{"h1", "s1"}: 20 * ms, {"s1", "s2"}: 30 * ms, {"s2", "s3"}: 0, {"s3", "h2"}: 40 * ms}

// kernelLab is stock Mininet on the kernel datapath, and `modacast serve`.
type kernelLab struct {
	*fixture
	mininet  *testenv.Mininet
	server   *server
	remote   *client.Client
	session  lab.Session
	promises []lab.Promise
	// stopWatching returns the readings of the topology since before Mininet started.
	stopWatching func() []client.Topology
}

// TestTheGuestKernel shares one boot of the guest among its parts. Starting a program
// there takes seconds, so they call the API themselves.
func TestTheGuestKernel(t *testing.T) {
	if !inGuest() {
		need.Programs(t, "mn")
		runInGuest(t)
		return
	}
	t.Run("Modules", checkMissingModules)
	t.Run("Netem", checkNetem)
	t.Run("LossModel", checkNetemsLossModel)
	t.Run("Stacked", checkVLANsAndBonds)
	t.Run("Agent", checkKernelAgent)
	t.Run("Holding", checkKernelHolding)
	t.Run("Chain", checkKernelChain)
	t.Run("OVSDB", checkOVSDBBounds)
	t.Run("Fixed", checkFixedQueues)
	t.Run("Thousand", checkAThousandSessions)
	t.Run("Recipe", checkFixedMininet)
	t.Run("Pimd", checkPimd)
	t.Run("Noise", checkKernelNoise)
	t.Run("Parts", func(t *testing.T) {
		f := hub(t, true)
		t.Run("Meters", f.checkKernelMeters)
		t.Run("HeldTags", f.checkHeldTags)
		t.Run("Takeover", f.checkTakeover)
		t.Run("Hosts", f.checkTestHosts)
	})
	t.Run("Start", checkMininetsStart)
	t.Run("Mininet", func(t *testing.T) {
		k := startKernelLab(t)
		k.admit(t)
		readings := k.stopWatching()
		t.Run("FirstDelays", func(t *testing.T) { checkFirstDelays(t, readings, kernelDelays) })
		t.Run("Flood", k.checkFlood)
		t.Run("Measure", k.checkMeasure)
		t.Run("TCP", k.checkTCP)
		t.Run("Loss", k.checkLoss)
		t.Run("Repair", k.checkRepair)
		t.Run("SourceQueue", func(t *testing.T) { k.checkSourceQueue(t, "h4", "s1-eth4", "f1") })
		t.Run("ChangedDelay", func(t *testing.T) { k.checkChangedDelay(t, 100, 5*ms, 30*ms) })
		t.Run("Exit", k.checkExit)
	})
}

func startKernelLab(t *testing.T) *kernelLab {
	t.Helper()
	k := &kernelLab{session: talk(1, "h1", "h2")}
	k.session.MaxDelay, k.session.MaxSkew = 900*ms, 0
	k.start(t, kernelTopology, "tc", func() {})
	return k
}

// start runs modacast first, so that it meets Mininet's half-built links. It calls beforeMininet once the API answers.
func (k *kernelLab) start(t *testing.T, script, links string, beforeMininet func()) {
	t.Helper()
	custom := filepath.Join(t.TempDir(), "line.py")
	check(t, os.WriteFile(custom, []byte(script), 0o600))
	var err error
	k.mininet, err = testenv.StartMininet(t.Context(), func(n *testenv.Network) error {
		if k.server, err = serve(t, n, program(t), "--allowance", guestAllowance.String()); err != nil {
			return err
		}
		k.server.awaitAPI(t)
		k.fixture = &fixture{Network: n}
		k.remote = k.client(t, client.DefaultAddress)
		k.stopWatching = watchTopology(t, k.remote, 500*ms)
		beforeMininet()
		return nil
	}, "mn", "--custom", custom, "--topo", "line", "--link", links, "--controller", "remote")
	check(t, err)
	t.Cleanup(func() { check(t, k.mininet.Close()) })
	if datapaths := k.sh(t, "ovs-dpctl show"); !strings.Contains(datapaths, "s1-eth1") {
		t.Fatalf("the kernel's datapath does not have the ports:\n%s", datapaths)
	}
}

func (k *kernelLab) status(t *testing.T) client.Session {
	t.Helper()
	status, err := k.remote.Session(t.Context(), k.session.Name)
	check(t, err)
	return status
}

func (k *kernelLab) end(t *testing.T, name string) {
	t.Helper()
	_, err := k.remote.Remove(t.Context(), name)
	check(t, err)
}

// nearly allows for the guest's late timers.
func nearly(got, want time.Duration) bool { return got > want-8*ms && got < want+20*ms }

// admit waits for the estimates to recover from Mininet's start, which starves the guest.
func (k *kernelLab) admit(t *testing.T) {
	t.Helper()
	// The switches and their links alone would fit in this.
	tight := talk(2, "h1", "h2")
	tight.Rate, tight.Burst, tight.MaxDelay = kbit, 100, 30*ms+4*guestAllowance+40*ms
	_, err := k.remote.Add(t.Context(), k.wire(tight))
	wantError(t, err, "the least max-delay possible")

	var admitted client.Session
	eventually(t, func() string {
		time.Sleep(500 * ms)
		found, err := k.remote.Topology(t.Context())
		check(t, err)
		measured := map[[2]string]time.Duration{}
		for _, link := range found.Links {
			measured[[2]string{link.From, link.To}] = link.Delay.Duration()
		}
		for _, host := range found.Hosts {
			link := map[string][2]string{"10.0.0.1": {"h1", "s1"}, "10.0.0.2": {"s3", "h2"}}[host.Address]
			measured[link] = host.Delay.Duration()
		}
		for link, want := range kernelDelays {
			if got, known := measured[link]; !known || !nearly(got, want) {
				return fmt.Sprintf("%v has a delay of %v, measured as %v", link, want, got)
			}
		}
		if admitted, err = k.remote.Add(t.Context(), k.wire(k.session)); err != nil {
			return err.Error()
		}
		return ""
	})
	k.promises = promisesOf(k.Network, k.session, admitted)
}

func (k *kernelLab) wantKept(t *testing.T, trace testenv.Trace) {
	t.Helper()
	for _, promise := range append(slices.Clone(k.promises), lab.Promise{From: "h1", To: "h2", Bound: k.session.MaxDelay}) {
		got := trace.Between(promise.From, promise.To)
		t.Logf("%s->%s: %+v, bound %v", promise.From, promise.To, got, promise.Bound)
		if want, isLink := kernelDelays[[2]string{promise.From, promise.To}]; isLink && (got.Min < want || !nearly(got.Min, want)) {
			t.Errorf("the link has not kept its delay of %v", want)
		}
	}
	for _, breach := range k.session.Breaches(k.promises, trace) {
		t.Error(breach)
	}
}

// twiceTheRate overfills both of the links that have a rate.
func twiceTheRate() []testenv.Flood {
	return []testenv.Flood{{From: "f1", To: "f2", Rate: 2 * mbit, Frame: 1514}, {From: "f2", To: "f3", Rate: 4 * mbit, Frame: 1514}}
}

// received returns how many bytes and frames have arrived on a port.
func (f *fixture) received(t *testing.T, port string) (stats netlink.LinkStatistics) {
	t.Helper()
	check(t, f.Do("", func() error {
		link, err := netlink.LinkByName(port)
		if err == nil {
			stats = *link.Attrs().Statistics
		}
		return err
	}))
	return stats
}

// wantRate checks a flooded link by the ports on which the flood enters and the link ends. A busy
// guest can starve the flood, so the link must never pass its rate, but need reach it only once.
func (k *kernelLab) wantRate(t *testing.T, want topology.Rate, floodPort, farPort string) {
	t.Helper()
	eventually(t, func() string {
		start := time.Now()
		offered, carried := k.received(t, floodPort).RxBytes, k.received(t, farPort).RxBytes
		time.Sleep(3 * time.Second)
		offered, carried = k.received(t, floodPort).RxBytes-offered, k.received(t, farPort).RxBytes-carried
		span := time.Since(start)
		flood, got := topology.Size(offered).Per(span), topology.Size(carried).Per(span)
		finding := fmt.Sprintf("a link of %v was offered %v, and carried %v", want, flood, got)
		t.Log(finding)
		if got > want*105/100 {
			t.Error("it has passed its rate")
		}
		if flood < want*3/2 || got < want*75/100 {
			return finding
		}
		return ""
	})
}

func (k *kernelLab) checkFlood(t *testing.T) {
	// With no filters, only set_queue can bring the session to its queue. modacast
	// is held still, or it would put them back.
	check(t, k.server.process.Signal(syscall.SIGSTOP))
	k.sh(t, "tc filter del dev s2-eth2 parent 1:")
	k.run(t, 100*ms, nil, k.session)
	queue := k.sh(t, "tc -s class show dev s2-eth2 classid 1:2")
	check(t, k.server.process.Signal(syscall.SIGCONT))
	// The session's probes add a little.
	if !regexp.MustCompile(`Sent [3-9]\d{3} bytes`).MatchString(queue) {
		t.Errorf("set_queue did not bring a burst to its queue:\n%s", queue)
	}
	eventually(t, func() string {
		if !strings.Contains(k.sh(t, "tc filter show dev s2-eth2"), "flowid 1:2") || k.status(t).Status != "active" {
			return "the filters are not back"
		}
		return ""
	})
	for _, flood := range append(twiceTheRate(), testenv.Flood{From: "f1", To: "f3"}) {
		_, err := k.Exec(t.Context(), flood.From, "ping", "-c1", "-w10", k.Addr(flood.To).String())
		check(t, err)
	}

	// The session's first packets go up to the daemon, as after any idle spell.
	k.sh(t, "ovs-appctl revalidator/purge")
	k.wantKept(t, k.during(t, 4*time.Second, twiceTheRate(), []lab.Session{k.session}, func() {
		k.wantRate(t, mbit, "s1-eth3", "s2-eth1")
		k.wantRate(t, 2*mbit, "s2-eth3", "s3-eth1")
	})[0])
	// Its answer comes when the queues have emptied.
	_, err := k.Exec(t.Context(), "f1", "ping", "-c1", "-w20", k.Addr("f3").String())
	check(t, err)
}

// floodTCP floods with TCP, whose segments cross the kernel's datapath in packets
// of many frames. Its socket asks for the first session's class as its priority.
func (f *fixture) floodTCP(t *testing.T, from, to string) (stop func()) {
	t.Helper()
	const sessionsClass = 1<<16 | 2
	var listener net.Listener
	var sender net.Conn
	check(t, f.Do(to, func() (err error) {
		listener, err = new(net.ListenConfig).Listen(t.Context(), "tcp", netip.AddrPortFrom(f.Addr(to), 0).String())
		return err
	}))
	defer listener.Close()
	check(t, f.Do(from, func() (err error) {
		dialer := net.Dialer{Timeout: 20 * time.Second, Control: func(_, _ string, conn syscall.RawConn) (err error) {
			return errors.Join(conn.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PRIORITY, sessionsClass) }), err)
		}}
		sender, err = dialer.DialContext(t.Context(), "tcp", listener.Addr().String())
		return err
	}))
	sink, err := listener.Accept()
	check(t, err)
	var transfer sync.WaitGroup
	transfer.Go(func() {
		for block, left := make([]byte, 64<<10), 128; left > 0; left-- {
			_, _ = sender.Write(block)
		}
	})
	transfer.Go(func() { _, _ = io.Copy(io.Discard, sink) })
	return func() {
		check(t, errors.Join(sender.(*net.TCPConn).SetLinger(0), sender.Close(), sink.Close()))
		transfer.Wait()
	}
}

func (k *kernelLab) checkTCP(t *testing.T) {
	before := k.received(t, "s1-eth3")
	stop := k.floodTCP(t, "f1", "f3")
	trace := k.run(t, 4*time.Second, nil, k.session)[0]
	stop()

	k.wantKept(t, trace)
	after := k.received(t, "s1-eth3")
	mean := (after.RxBytes - before.RxBytes) / (after.RxPackets - before.RxPackets)
	t.Logf("TCP sent %d bytes, in packets of %d on average", after.RxBytes-before.RxBytes, mean)
	if mean <= 1514 {
		t.Error("it sent no packets of many frames")
	}
}

func (k *kernelLab) checkLoss(t *testing.T) {
	lossy := talk(3, "f3", "h3")
	lossy.Rate, lossy.Frame, lossy.MaxDelay = 400*kbit, 100, time.Second
	_, err := k.remote.Add(t.Context(), k.wire(lossy))
	check(t, err)
	// A busy guest sends fewer. With this many, the limits are six standard deviations out.
	sent, lost := 0, 0
	eventually(t, func() string {
		got := k.run(t, time.Second, nil, lossy)[0].Between("s3", "h3")
		if sent, lost = sent+got.Count+got.Lost, lost+got.Lost; sent < 400 {
			return fmt.Sprintf("only %d packets were sent", sent)
		}
		return ""
	})
	t.Logf("a link with 20%% loss lost %d of %d", lost, sent)
	if share := float64(lost) / float64(sent); share <= 0.08 || share >= 0.32 {
		t.Error("it has not kept its loss")
	}
	k.end(t, lossy.Name)
}

func (k *kernelLab) checkRepair(t *testing.T) {
	show := func() string {
		shown := k.sh(t, "tc qdisc show dev s1-eth1; tc class show dev s1-eth1; tc filter show dev s1-eth1")
		return strings.Join(sortedLines(counters.ReplaceAllString(shown, "")), "")
	}
	whole := show()
	awaitRepair := func() {
		eventually(t, func() string { return cmp.Diff(whole, show()) })
		eventually(t, func() string { return k.status(t).Reason })
	}
	out, err := k.mininet.Command(t.Context(), `py s1.intf("s1-eth1").config(**s1.intf("s1-eth1").params)["tcoutputs"]`)
	if err != nil || !strings.Contains(out, "['', '', '', '']") {
		t.Errorf("Mininet could not set the link up again: %v\n%s", err, out)
	}
	awaitRepair()

	k.sh(t, "ovs-vsctl set port s1-eth1 qos=@qos -- --id=@qos create qos type=linux-htb other-config:max-rate=5000000")
	eventually(t, func() string {
		if status := k.status(t); !strings.Contains(status.Reason, "s1-eth1: it has an HTB with classes") {
			return fmt.Sprintf("under another's QoS the session is %s: %s", status.Status, status.Reason)
		}
		return ""
	})
	k.sh(t, "ovs-vsctl clear port s1-eth1 qos -- --all destroy qos")
	awaitRepair()
	k.wantKept(t, k.run(t, 2*time.Second, twiceTheRate()[:1], k.session)[0])
}

func (k *kernelLab) checkExit(t *testing.T) {
	k.end(t, k.session.Name)
	check(t, k.server.stop(t, syscall.SIGINT))
	restored := k.queues(t)
	_, err := k.mininet.Command(t.Context(), "py len([i.config(**i.params) for s in net.switches for i in s.intfList()[1:]])")
	check(t, err)
	wantSame(t, "qdiscs against those that Mininet makes", k.queues(t), restored)

	// The same stream and flood, on the same links, with no reservation.
	k.sh(t, `for s in s1 s2 s3; do ovs-ofctl del-flows $s; ovs-ofctl add-flow $s actions=normal; done`)
	got := k.run(t, 2*time.Second, twiceTheRate()[:1], k.session)[0].Between("h1", "h2")
	t.Logf("with no reservation: %+v", got)
	if got.Count == 0 || got.Lost == 0 || got.Max < k.session.MaxDelay {
		t.Error("the flood must break the bound, and lose some packets but not all")
	}
}
