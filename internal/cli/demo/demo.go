// Package demo shows that modacast keeps its bounds on a network that is flooded with other traffic.
//
// The package owns the scenarios and the report. It builds the network with package testenv, and
// runs modacast on it with package lab. The steps of a demo run on the caller's goroutine.
// [Keep] adds one goroutine that sends traffic and one that calls serve.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
)

const runTime = 6 * time.Second

// Run runs the demo and returns its measurements. It writes a line to progress for each step.
func Run(ctx context.Context, scenario Scenario, progress io.Writer) (report Report, err error) {
	err = onNetwork(ctx, scenario, progress, func(network *testenv.Network) (err error) {
		report, err = measure(ctx, network, scenario, progress)
		return err
	})
	return report, err
}

func onNetwork(ctx context.Context, scenario Scenario, progress io.Writer, use func(*testenv.Network) error) (err error) {
	spec := scenario.Network
	fmt.Fprintf(progress, "Starting %d switches and %d hosts, with links of %v.\n", len(spec.Switches), len(spec.Hosts), scenario.Rate)
	if scenario.Legend != "" {
		fmt.Fprintf(progress, "%s.\n", scenario.Legend)
	}
	network, err := testenv.Start(ctx, spec)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, network.Close()) }()
	if scenario.RealTime {
		if err := lab.MakeRealTime(ctx, network); err != nil {
			return fmt.Errorf("give the switch real-time priority: %w", err)
		}
	}
	return use(network)
}

// start runs modacast on a network, and admits the scenario's sessions. The caller must stop modacast.
func start(ctx context.Context, network *testenv.Network, scenario Scenario, progress io.Writer) (*demo, error) {
	attach := lab.Attach
	if len(scenario.Held) > 0 {
		attach = lab.AttachWithAgent
	}
	modacast, err := attach(ctx, network, lab.Options{Allowance: scenario.Allowance, Configure: nameHosts(network, scenario)})
	if err != nil {
		return nil, err
	}
	d := &demo{network: network, modacast: modacast, Scenario: scenario, progress: progress}
	_, err = modacast.Discover(ctx, scenario.Network)
	if err == nil {
		err = d.admit(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, modacast.Stop())
	}
	return d, nil
}

func measure(ctx context.Context, network *testenv.Network, scenario Scenario, progress io.Writer) (report Report, err error) {
	// Adding a bridge stalls the switch, so that comes before any session.
	bridge, err := lab.OpenCanary(ctx, network, scenario.Network.KernelDatapath)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, bridge.Close()) }()
	d, err := start(ctx, network, scenario, progress)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, d.modacast.Stop()) }()
	report.addLinkDelays(scenario.Network, d.modacast.Snapshot().Graph)
	report.Refused, err = d.refuse(ctx)
	if err != nil {
		return report, err
	}
	fmt.Fprintf(progress, "Flooding all %d links of their trees with %v each, for %v.\n", len(d.load.Floods), 2*scenario.Rate, runTime)
	began := time.Now()
	var reserved []testenv.Trace
	timed, err := bridge.Watch(ctx, func() (err error) {
		reserved, err = network.Run(ctx, d.load)
		return err
	})
	if err != nil {
		return report, err
	}
	fmt.Fprintln(progress, "Sending the same traffic on the same trees, without reservations.")
	if err := d.modacast.TurnQueuesOff(ctx); err != nil {
		return report, err
	}
	unreserved, err := network.Run(ctx, d.load)
	if err != nil {
		return report, err
	}
	allowance := cmp.Or(scenario.Allowance, qos.DefaultAllowance)
	report.Allowance = quantity.InMicros(allowance)
	stalls := timed.Stalls(allowance)
	for _, stall := range stalls {
		report.Stalls = append(report.Stalls, describeStall(stall, began))
	}
	for i, session := range d.Sessions {
		misses := report.addSession(session, d.admitted[i], reserved[i], unreserved[i])
		report.addMisses(session.Name, misses, stalls, began)
	}
	report.explain(scenario.RealTime)
	report.FloodedLinks = len(d.load.Floods)
	report.Holds = len(report.Breaches) == 0
	return report, nil
}

type demo struct {
	Scenario
	network  *testenv.Network
	modacast *lab.Lab
	progress io.Writer
	admitted []*controller.Session
	load     testenv.Load
}

func (d *demo) admit(ctx context.Context) error {
	var links []lab.Promise
	plain := len(d.Sessions)
	d.Sessions = slices.Concat(d.Sessions, d.Held)
	for i := range d.Sessions {
		session := &d.Sessions[i]
		d.widenBounds(session, i >= plain)
		if i >= plain {
			if err := d.tryUnheld(ctx, *session); err != nil {
				return err
			}
		}
		if session.MaxDelay == 0 {
			if err := d.chooseBounds(ctx, session); err != nil {
				return err
			}
		}
		admitted, err := d.modacast.Add(ctx, session.Request(d.network))
		if err != nil {
			return fmt.Errorf("admit %s: %w", session.Name, err)
		}
		how := ""
		if admitted.Plan.Hold != nil {
			how = ", with its packets held"
		}
		fmt.Fprintf(d.progress, "Admitted %s: %v from %s to %v%s.\n", session.Name, session.Rate, session.Source, session.Receivers, how)
		d.admitted = append(d.admitted, admitted)
		d.load.Streams = append(d.load.Streams, session.Stream)
		links = append(links, session.Links(admitted)...)
	}
	d.load.Floods = Floods(links, d.Rate)
	d.load.Duration = runTime
	return nil
}

func (d *demo) refusalOf(ctx context.Context, session lab.Session) (*controller.Refusal, error) {
	_, err := d.modacast.Add(ctx, session.Request(d.network))
	if refusal, refused := errors.AsType[*controller.Refusal](err); refused {
		return refusal, nil
	}
	return nil, errors.Join(fmt.Errorf("%s should have been refused", session.Name), err)
}

// tryUnheld shows why a session needs a hold agent. It requests the session with holding forbidden, and
// prints the refusal.
func (d *demo) tryUnheld(ctx context.Context, session lab.Session) error {
	session.Hold = controller.HoldNever
	refusal, err := d.refusalOf(ctx, session)
	if err == nil {
		fmt.Fprintf(d.progress, "Queues alone cannot give %s a skew of %v: %v.\n", session.Name, session.MaxSkew, refusal)
	}
	return err
}

func (d *demo) refuse(ctx context.Context) ([]Refused, error) {
	session := d.TooTight
	refusal, err := d.refusalOf(ctx, session)
	if err != nil {
		return nil, err
	}
	fmt.Fprintf(d.progress, "Refused %s, which asked for %v: %v.\n", session.Name, session.MaxDelay, refusal)
	return []Refused{{Name: session.Name, Reason: refusal.Error()}}, nil
}

// chooseBounds sets a session's bounds to twice the least that are possible. It learns the least bounds from
// the refusal of a request with impossible bounds.
func (d *demo) chooseBounds(ctx context.Context, session *lab.Session) error {
	session.MaxDelay = time.Microsecond
	session.MaxSkew = time.Microsecond
	_, err := d.modacast.Add(ctx, session.Request(d.network))
	refusal, refused := errors.AsType[*controller.Refusal](err)
	if !refused || refusal.LeastDelay == 0 {
		return fmt.Errorf("find bounds for %s: %w", session.Name, err)
	}
	session.MaxDelay = 2 * refusal.LeastDelay
	session.MaxSkew = 2 * refusal.LeastSkew
	return nil
}

// widenBounds adds to a session's bounds what an allowance above the default costs. The allowance is paid on each
// link, of which a path has at most one more than there are switches, and twice in the meter's burst. A held session's
// skew pays it only on the last link.
func (d *demo) widenBounds(session *lab.Session, held bool) {
	if session.MaxDelay == 0 || d.Allowance <= qos.DefaultAllowance {
		return
	}
	perLink := d.Allowance - qos.DefaultAllowance
	perPath := perLink * time.Duration(len(d.Network.Switches)+3)
	session.MaxDelay += perPath
	if held {
		session.MaxSkew += perLink
	} else {
		session.MaxSkew += perPath
	}
}
