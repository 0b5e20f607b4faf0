package controller

import (
	"errors"
	"fmt"

	"github.com/modacast/modacast/topology"
)

// Check returns why the network no longer backs a session's bounds, or nil.
func (c *Controller) Check(network Network, session *Session) error {
	for _, link := range session.Links {
		if err := c.checkLink(network, link); err != nil {
			return fmt.Errorf("link %s: %w", link.Name(), err)
		}
	}
	return network.Switches[session.Plan.Ingress.Switch].MeterFault
}

func (c *Controller) checkLink(network Network, link Link) error {
	port, fromSource := link.Out, link.Out == topology.PortID{}
	if fromSource {
		port = link.In
	}
	egress, err := network.Egress(port)
	if err != nil {
		return err
	}
	planned := link.Hop.Egress
	switch {
	case fromSource && egress.Rate < planned.Rate:
		return fmt.Errorf("its rate has fallen from %v to %v", planned.Rate, egress.Rate)
	case c.ledger.Reserved(port) > egress.Reservable && !fromSource:
		return fmt.Errorf("%v is reserved on it, but it now has only %v to reserve", c.ledger.Reserved(port), egress.Reservable)
	case egress.Jitter > planned.Jitter || egress.Blocking > planned.Blocking && !fromSource:
		return errors.New("it was set up anew, with more jitter than its budget allows for")
	}

	if len(link.Hosts) == 0 {
		now, up := network.Graph.Link(link.Out)
		if !up || now.To != link.In {
			return errors.New("it is down")
		}
		return checkDrift(link, now.Delay)
	}
	for _, addr := range link.Hosts {
		places := network.Graph.Locate(addr)
		if len(places) != 1 || places[0].Port != port {
			return fmt.Errorf("%v no longer answers there", addr)
		}
		if err := checkDrift(link, places[0].Delay); err != nil {
			return err
		}
	}
	return nil
}

// checkDrift objects only to a change that measurement error cannot explain.
func checkDrift(link Link, now topology.Delay) error {
	then, jitter := link.Hop.Delay, link.Hop.Egress.Jitter
	if now.Settled && (now.Least > then.Most+jitter || now.Most < then.Least-jitter) {
		return fmt.Errorf("its delay has moved from %s to %s", millis(then.Measured), millis(now.Measured))
	}
	return nil
}
