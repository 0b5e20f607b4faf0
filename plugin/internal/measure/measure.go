// Package measure watches a stream where it enters its first switch, ahead of any session's meter, and
// finds the token buckets that the stream fits.
//
// There are two methods. If the port is an interface of this network namespace, a packet socket reads it.
// Otherwise the switch sends copies over OpenFlow. Neither changes what happens to the stream.
//
// A [Service] owns the measurements in progress. Each runs on its caller's goroutine, and calls discovery
// and its switch. Copies arrive on the connections' goroutines, which never wait for a measurement.
package measure

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/algo/envelope"
	"github.com/modacast/modacast/plugin/internal/discovery"
	"github.com/modacast/modacast/plugin/internal/switchsync"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	shortestWatch, longestWatch = 100 * time.Millisecond, 10 * time.Minute
	// maxRunning is how many measurements may be in progress at once.
	maxRunning = 4

	captureAdvice = "capture the stream with tcpdump at its source, and measure the file"
)

// The methods. The empty string means methodAuto.
const methodAuto, methodSocket, methodOpenFlow = "auto", "socket", "openflow"

// Result describes a stream that was watched.
type Result struct {
	// Switch and Port name the place where the stream enters the network.
	Switch, Port string
	// Method is "socket" or "openflow".
	Method string
	// Summary allows for the missed packets, and for the method's error in time.
	Summary envelope.Summary
	// Declared is a bucket for a session. Margin is the share that it adds to what was seen.
	Declared envelope.Point
	Margin   float64
	// Missed is how many packets were counted but not seen.
	Missed int64
	// Notes are sentences on what limits the result.
	Notes []string
}

// unmeasurable is an error that repeating the request will not cure. It matches [controller.ErrInvalid].
type unmeasurable string

func (u unmeasurable) Error() string      { return string(u) }
func (unmeasurable) Is(target error) bool { return target == controller.ErrInvalid }

func refuse(format string, args ...any) error { return unmeasurable(fmt.Sprintf(format, args...)) }

// Config sets up a [Service].
type Config struct {
	Layout    qos.Layout
	Discovery *discovery.Service
	Switches  *switchsync.Pool
	// Allowance is the time allowed for a switch's noise.
	Allowance time.Duration
	// OtherController says that another controller has flows on the switches.
	OtherController *atomic.Bool
	// Stopped is the error of the measurements that [Service.Stop] ends or prevents.
	Stopped error
}

// Service runs measurements. It is safe for concurrent use.
type Service struct {
	config Config
	// taps has the *tap of each switch that is sending copies, by datapath id.
	taps sync.Map
	// stopping ends when Stop is called.
	stopping context.Context
	stop     context.CancelFunc
	finished sync.WaitGroup

	mu      sync.Mutex
	running int
}

// New returns a service with no measurement in progress.
func New(config Config) *Service {
	s := &Service{config: config}
	s.stopping, s.stop = context.WithCancel(context.Background())
	return s
}

// Stop ends the measurements in progress, and waits until they have removed their rules.
func (s *Service) Stop() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.finished.Wait()
}

// Measure is [plugin.Plugin.Measure].
func (s *Service) Measure(ctx context.Context, stream qos.Stream, span time.Duration, method string) (Result, error) {
	if err := validate(stream, span, method); err != nil {
		return Result{}, err
	}
	if err := s.begin(); err != nil {
		return Result{}, err
	}
	defer s.end()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.stopping, cancel)()

	result, err := s.measure(ctx, stream, span, method)
	if err != nil && s.stopping.Err() != nil {
		err = s.config.Stopped
	}
	return result, err
}

func validate(stream qos.Stream, span time.Duration, method string) error {
	switch {
	case span < shortestWatch || span > longestWatch:
		return refuse("the time to watch, %v, is not between %v and %v; for longer, %s", span, shortestWatch, longestWatch, captureAdvice)
	case method != "" && method != methodAuto && method != methodSocket && method != methodOpenFlow:
		return refuse("method %q is not %s, %s or %s", method, methodAuto, methodSocket, methodOpenFlow)
	}
	// A stream can be measured if a session could carry it. The other terms are only there to be valid.
	return controller.Request{
		Name: "measure", Source: stream.Source, Group: stream.Group, VLAN: stream.VLAN,
		Traffic: qos.Traffic{Rate: topology.Mbit, Burst: 3000}, MaxDelay: time.Second,
	}.Validate()
}

func (s *Service) begin() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.stopping.Err() != nil:
		return s.config.Stopped
	case s.running == maxRunning:
		return fmt.Errorf("%d measurements are in progress, which is the limit; try again when one has ended", maxRunning)
	}
	s.running++
	s.finished.Add(1)
	return nil
}

func (s *Service) end() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running--
	s.finished.Done()
}

func (s *Service) measure(ctx context.Context, stream qos.Stream, span time.Duration, method string) (Result, error) {
	port, err := s.locate(ctx, stream)
	if err != nil {
		return Result{}, err
	}
	result := Result{Switch: s.config.Discovery.Graph().Name(port.ID.Switch), Port: port.Name, Method: methodSocket}
	var seen *tally
	if method != methodOpenFlow {
		seen, err = watchSocket(ctx, port, stream, span)
	}
	if method == methodOpenFlow || method != methodSocket && errors.Is(err, errNoSocket) {
		result.Method = methodOpenFlow
		seen, err = s.watchCopies(ctx, port.ID, stream, span)
	}
	if err == nil {
		err = seen.conclude(&result, span)
	}
	if err != nil {
		return Result{}, fmt.Errorf("watch %v to %v at %s of %s: %w", stream.Source, stream.Group, result.Port, result.Switch, err)
	}
	egress := s.config.Switches.States()[port.ID.Switch].Ports[port.ID.Number].Egress
	result.declare(qos.Hop{Egress: egress, Allowance: s.config.Allowance})
	return result, nil
}

// errNoSocket is wrapped by the errors that the other method may avoid.
var errNoSocket = refuse("no packet socket can read the port")

// locate returns the port on which the stream's source answers. It waits for the answer as long as an admission does.
func (s *Service) locate(ctx context.Context, stream qos.Stream) (topology.Port, error) {
	hosts := []netip.Addr{stream.Source}
	s.config.Discovery.Watch(hosts, stream.VLAN)
	timeout := time.After(s.config.Discovery.Stretch(discovery.AnswerTimeout))
	for {
		_, changed := s.config.Discovery.TimeToMeasure(hosts, stream.VLAN)
		g := s.config.Discovery.Graph()
		places := g.Locate(stream.Source, stream.VLAN)
		if len(places) > 1 {
			return topology.Port{}, refuse("source %v answers in two places: port %d of %s, and port %d of %s", stream.Source,
				places[0].Port.Number, g.Name(places[0].Port.Switch), places[1].Port.Number, g.Name(places[1].Port.Switch))
		}
		if len(places) == 1 {
			if port, up := g.Port(places[0].Port); up {
				return port, nil
			}
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return topology.Port{}, ctx.Err()
		case <-timeout:
			if len(g.Switches) == 0 {
				return topology.Port{}, errors.New("no switch is connected")
			}
			return topology.Port{}, refuse("source %v does not answer ARP or NDP on any switch port; check its address and its VLAN", stream.Source)
		}
	}
}
