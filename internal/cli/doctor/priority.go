package doctor

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/modacast/modacast/client"
)

// loadTimeout leaves room for serve's own limit on a test.
const loadTimeout = 30 * time.Second

// testPriorities has serve load a port. A test that was asked for and could not run is a fault, so that no script takes it for a pass.
func (e *examiner) testPriorities(ctx context.Context, name string) {
	result, err := e.load(ctx, name)
	if err != nil {
		e.fault(Finding{
			Check: Priority, Subject: name, Problem: "its priorities could not be tested: " + err.Error(),
			Fix: "the test needs a running serve with --queues fixed, a token that may write, and a usable port that no session crosses",
		})
		return
	}
	for _, pair := range result.Pairs {
		e.judgePair(name, pair)
	}
}

func (e *examiner) load(ctx context.Context, name string) (client.PriorityTest, error) {
	if e.API == nil {
		return client.PriorityTest{}, errors.New("serve cannot be asked")
	}
	ctx, cancel := context.WithTimeout(ctx, loadTimeout)
	defer cancel()
	network, err := e.API.Topology(ctx)
	if err != nil {
		return client.PriorityTest{}, err
	}
	request, err := findPort(network, name)
	if err != nil {
		return client.PriorityTest{}, err
	}
	return e.API.TestPriorities(ctx, request)
}

// findPort finds the port that is named as PORT, or as ID/PORT. A port's own name can have a slash too.
func findPort(network client.Topology, name string) (client.PriorityTestRequest, error) {
	prefix, rest, _ := strings.Cut(name, "/")
	wanted, badID := strconv.ParseUint(strings.ReplaceAll(strings.TrimPrefix(prefix, "0x"), ":", ""), 16, 64)
	var found []client.PriorityTestRequest
	for _, sw := range network.Switches {
		id, _ := strconv.ParseUint(sw.DatapathID, 16, 64)
		for _, port := range sw.Ports {
			if port.Name == name || badID == nil && id == wanted && port.Name == rest {
				found = append(found, client.PriorityTestRequest{DatapathID: sw.DatapathID, Port: port.Number})
			}
		}
	}
	switch len(found) {
	case 0:
		return client.PriorityTestRequest{}, errors.New("serve knows no port of that name that is up")
	case 1:
		return found[0], nil
	}
	return client.PriorityTestRequest{}, fmt.Errorf("%d ports have that name; name one as ID/PORT, with its switch's datapath id", len(found))
}

func (e *examiner) judgePair(port string, pair client.QueuePair) {
	counts := fmt.Sprintf("while both had a backlog, queue %d sent %v and queue %d sent %v", pair.Higher, pair.HigherSent, pair.Lower, pair.LowerSent)
	switch pair.Verdict {
	case "strict":
		e.note(Priority, port, "queue %d has strict priority over queue %d: %s", pair.Higher, pair.Lower, counts)
	case "not-strict":
		e.fault(Finding{
			Check: Priority, Subject: port, Problem: fmt.Sprintf("queue %d has no strict priority over queue %d: %s", pair.Higher, pair.Lower, counts),
			Fix: "have the port serve its queues in strict priority, with no minimum rates, and list them in --fixed-queues with the highest first",
		})
	case "uncounted":
		e.warn(Priority, port, fmt.Sprintf("Queue %d or %d of %s counted none of the frames that were sent to it, so their priority is untested. "+
			"The switch may ignore set_queue, at least in a packet-out, or keep no counters for its queues.", pair.Higher, pair.Lower, port))
	default:
		e.warn(Priority, port, fmt.Sprintf("%s could not be loaded enough to tell whether queue %d has priority over queue %d. "+
			"It sends faster than its switch takes packet-outs or reads counters. Shape it to a few Mbit/s for the test.", port, pair.Higher, pair.Lower))
	}
}
