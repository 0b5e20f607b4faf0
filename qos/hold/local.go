package hold

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/hold/internal/relay"
	"github.com/modacast/modacast/topology"
)

const (
	// ordinaryPrecision is the best that is promised without real-time priority.
	ordinaryPrecision = 2 * qos.DefaultAllowance
	redialInterval    = 250 * time.Millisecond
	// lostBacklog is how many lost switches can wait to be heard of. Others are found by Ensure.
	lostBacklog = 4096
)

// Local is the agent of this machine's switches. It implements [qos.Holders].
type Local struct {
	config   Config
	machine  *machine
	database *database
	life     context.Context
	end      context.CancelFunc
	tasks    sync.WaitGroup
	lost     chan openflow.DatapathID

	mu    sync.Mutex
	posts map[openflow.DatapathID]*post
	// relay is nil from when one has died until the next is needed.
	relay *relay.Relay
	// run is new for each relay.
	run string
}

// Open starts an agent for the network namespace of the calling thread. Open
// vSwitch need not be running yet.
func Open(config Config) (*Local, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	machine, err := openMachine()
	if err != nil {
		return nil, err
	}
	endpoint, _ := config.endpoint()
	l := &Local{
		config: config.withDefaults(), machine: machine, database: &database{endpoint: endpoint, machine: machine},
		lost: make(chan openflow.DatapathID, lostBacklog), posts: map[openflow.DatapathID]*post{}, run: rand.Text(),
	}
	l.life, l.end = context.WithCancel(context.Background())
	if _, err := l.running(); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	if _, err := l.database.connect(l.life); err != nil {
		l.config.Log.Warn("no packets can be held until Open vSwitch is running", "error", err)
	}
	l.tasks.Go(l.stayConnected)
	return l, nil
}

func (l *Local) stayConnected() {
	for {
		select {
		case <-l.life.Done():
			return
		case <-time.After(redialInterval):
			_, _ = l.database.connect(l.life)
		}
	}
}

// Close stops holding. The ports of switches that were not released stay, for the next agent to find.
func (l *Local) Close() error {
	l.mu.Lock()
	l.end()
	posts := slices.Collect(maps.Values(l.posts))
	l.mu.Unlock()
	l.tasks.Wait()
	for _, p := range posts {
		p.mu.Lock()
		p.leave()
		p.mu.Unlock()
	}
	l.database.close()
	l.machine.close()
	return nil
}

// running returns the relay, and starts one if there is none.
func (l *Local) running() (started *relay.Relay, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.life.Err() != nil {
		return nil, errors.New("its agent has stopped")
	}
	if l.relay != nil {
		return l.relay, nil
	}
	if err := l.machine.within(func() error {
		started, err = relay.Start(relay.Settings{Precision: l.config.Precision, ClockOffset: l.config.ClockOffset})
		return err
	}); err != nil {
		return nil, err
	}
	if !started.RealTime {
		l.config.Log.Warn("real-time priority was refused, so packets are held less precisely", "precision", l.precisionOf(started))
	}
	l.relay = started
	l.tasks.Go(func() { l.watch(started) })
	return started, nil
}

func (l *Local) precisionOf(r *relay.Relay) time.Duration {
	if r.RealTime {
		return l.config.Precision
	}
	return max(l.config.Precision, ordinaryPrecision)
}

func (l *Local) watch(r *relay.Relay) {
	select {
	case <-l.life.Done():
		r.Close()
	case <-r.Done():
		l.config.Log.Error("the process that holds packets has died, and will be started again")
		l.mu.Lock()
		defer l.mu.Unlock()
		l.relay, l.run = nil, rand.Text()
		for sw := range l.posts {
			tell(l.lost, sw)
		}
	}
}

func tell(lost chan<- openflow.DatapathID, sw openflow.DatapathID) {
	select {
	case lost <- sw:
	default:
	}
}

// Lost implements [qos.Holders].
func (l *Local) Lost() <-chan openflow.DatapathID { return l.lost }

func (l *Local) status() status {
	l.mu.Lock()
	defer l.mu.Unlock()
	return status{Life: l.run, Switches: l.database.switches(), Clock: time.Now().Add(l.config.ClockOffset)}
}

// lock returns a switch's post, locked.
func (l *Local) lock(sw openflow.DatapathID) *post {
	for {
		l.mu.Lock()
		p := l.posts[sw]
		if p == nil {
			p = &post{agent: l, sw: sw}
			l.posts[sw] = p
		}
		l.mu.Unlock()
		if p.mu.Lock(); !p.released {
			return p
		}
		p.mu.Unlock()
	}
}

// Ensure implements [qos.Holders].
func (l *Local) Ensure(sw topology.Switch, ports []topology.Port, duties []qos.Duty) (qos.Holder, error) {
	if err := checkDuties(duties, l.config.Buffer); err != nil {
		return qos.Holder{}, err
	}
	if l.database.last() == nil {
		if _, err := l.database.connect(l.life); err != nil {
			return qos.Holder{}, err
		}
	}
	bridge, known := l.database.bridge(sw.ID)
	links := l.linksOf(bridge, ports)
	if !known || len(links) == 0 && len(ports) > 0 {
		return qos.Holder{}, fmt.Errorf("%w, being on another machine", qos.ErrNoAgent)
	}
	running, err := l.running()
	if err != nil {
		return qos.Holder{}, err
	}
	p := l.lock(sw.ID)
	defer p.mu.Unlock()
	port, err := p.ensure(running, bridge, links, duties)
	if err != nil {
		return qos.Holder{}, err
	}
	return qos.Holder{
		Port: port, Precision: l.precisionOf(running), Buffer: l.config.Buffer,
		FramesPerSecond: l.config.FramesPerSecond / max(1, len(l.database.switches())),
	}, nil
}

// Count implements [qos.Holders].
func (l *Local) Count(sw openflow.DatapathID) map[qos.Stream]qos.HoldCount {
	l.mu.Lock()
	p := l.posts[sw]
	l.mu.Unlock()
	if p == nil {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.count()
}

// Release implements [qos.Holders]. It also clears up after an agent that was killed.
func (l *Local) Release(sw openflow.DatapathID) error {
	p := l.lock(sw)
	defer p.mu.Unlock()
	p.leave()
	err := errors.Join(l.database.removePort(l.life, portName(sw)), l.machine.removeCable(sw))
	l.mu.Lock()
	defer l.mu.Unlock()
	p.released = true
	delete(l.posts, sw)
	return err
}

// ReleaseAll releases every switch of the machine.
func (l *Local) ReleaseAll() (err error) {
	l.mu.Lock()
	switches := slices.AppendSeq(l.database.switches(), maps.Keys(l.posts))
	l.mu.Unlock()
	slices.Sort(switches)
	for _, sw := range slices.Compact(switches) {
		err = errors.Join(err, l.Release(sw))
	}
	return err
}
