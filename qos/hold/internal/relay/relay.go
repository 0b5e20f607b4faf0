// Package relay stamps, holds and releases frames.
//
// The relay is a copy of the calling program, which this package's init turns into
// one real-time loop. Inside the caller it would have to stop for each garbage
// collection, for as long as the slowest ordinary thread takes to stop too.
package relay

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/qos"
)

const (
	// variable holds the relay's settings. It inherits a socket for requests and one to send frames on.
	variable                = "MODACAST_RELAY"
	controlFile, senderFile = 3, 4

	// MaxOutputs is how many a duty may have, so that it fits in a request.
	MaxOutputs = 1024
	maxRequest = 128 << 10

	// A relay that takes longer than this to answer is ended.
	startPatience, patience = 10 * time.Second, time.Second
)

// Settings last as long as a relay.
type Settings struct {
	// Precision is how long after its time a frame counts as late.
	Precision time.Duration
	// ClockOffset is added to the machine's clock.
	ClockOffset time.Duration
}

type verb int

const (
	attach verb = iota
	detach
	set
	end
	count
)

type request struct {
	Verb verb
	Duty Duty
}

type reply struct {
	Error    string
	RealTime bool
	Count    qos.HoldCount
}

// Relay is a running relay. It is safe for concurrent use, and ends with this program.
type Relay struct {
	// RealTime says whether the kernel gave it real-time priority.
	RealTime bool

	process *os.Process
	done    chan struct{}

	mu      sync.Mutex
	control *net.UnixConn
}

// Start starts a relay for the network namespace of the calling thread.
func Start(settings Settings) (*Relay, error) {
	sender, err := openSender()
	if err != nil {
		return nil, err
	}
	defer sender.Close()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), "relay"), os.NewFile(uintptr(pair[1]), "control")
	defer ours.Close()
	defer theirs.Close()
	encoded, err := json.Marshal(settings)
	if err != nil {
		return nil, err
	}
	control, err := net.FileConn(ours)
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(context.Background(), "/proc/self/exe")
	// Only requests make garbage, so there are hours between collections.
	cmd.Env = []string{variable + "=" + string(encoded), "GOMAXPROCS=1", "GOGC=off", "GOMEMLIMIT=48MiB", "GODEBUG=asyncpreemptoff=1"}
	cmd.Args, cmd.ExtraFiles, cmd.Stderr = []string{"modacast-relay"}, []*os.File{theirs, sender}, os.Stderr
	// Its own process group keeps Ctrl-C from it while sessions are being ended.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		return nil, errors.Join(fmt.Errorf("start the relay: %w", err), control.Close())
	}
	r := &Relay{process: cmd.Process, done: make(chan struct{}), control: control.(*net.UnixConn)}
	go func() {
		_ = cmd.Wait()
		_ = control.Close()
		close(r.done)
	}()
	first, err := r.await(startPatience)
	r.RealTime = first.RealTime
	return r, err
}

// Done is closed when the relay has ended.
func (r *Relay) Done() <-chan struct{} { return r.done }

// Close ends the relay, and the frames that it holds are lost.
func (r *Relay) Close() {
	_ = r.process.Kill()
	<-r.done
}

// Attach has the relay read a tap. The caller closes that after Detach, since
// the last to close a packet socket is kept waiting for milliseconds.
func (r *Relay) Attach(tap *Tap) error {
	_, err := r.call(request{attach, Duty{Key: Key{Link: tap.Link}}}, unix.UnixRights(tap.socket))
	return err
}

// Detach ends a tap's duties at once.
func (r *Relay) Detach(tap *Tap) error {
	_, err := r.call(request{detach, Duty{Key: Key{Link: tap.Link}}}, nil)
	return err
}

// Set adds a duty, or changes it and keeps its frames.
func (r *Relay) Set(duty Duty) error {
	_, err := r.call(request{set, duty}, nil)
	return err
}

// End ends a duty. The frames that it holds still leave on time.
func (r *Relay) End(key Key, labelled bool) error {
	_, err := r.call(request{end, Duty{Key: key, Labelled: labelled}}, nil)
	return err
}

// Count returns what has been done for a stream.
func (r *Relay) Count(key Key) (qos.HoldCount, error) {
	result, err := r.call(request{count, Duty{Key: key}}, nil)
	return result.Count, err
}

// Check fails, and ends the relay, if that has stopped answering.
func (r *Relay) Check() error {
	_, err := r.Count(Key{})
	return err
}

func (r *Relay) call(asked request, rights []byte) (reply, error) {
	data, err := json.Marshal(asked)
	if err != nil {
		return reply{}, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, _, err := r.control.WriteMsgUnix(data, rights, nil); err != nil {
		return reply{}, r.fail(err)
	}
	return r.await(patience)
}

func (r *Relay) await(limit time.Duration) (result reply, err error) {
	data := make([]byte, 512)
	var size int
	// The second try is for when it is we who were kept from running.
	for range 2 {
		_ = r.control.SetReadDeadline(time.Now().Add(limit / 2))
		if size, err = r.control.Read(data); !errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
	}
	if err = cmp.Or(err, json.Unmarshal(data[:size], &result)); err != nil {
		return result, r.fail(err)
	}
	if result.Error != "" {
		return result, errors.New(result.Error)
	}
	return result, nil
}

func (r *Relay) fail(cause error) error {
	r.Close()
	return fmt.Errorf("the process that holds packets has stopped: %w", cause)
}
