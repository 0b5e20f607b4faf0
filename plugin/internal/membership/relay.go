package membership

import (
	"maps"
	"slices"
	"time"

	"github.com/modacast/modacast/internal/protocol/querier"
	"github.com/modacast/modacast/topology"
)

// A general query goes to every port and has every host answer, so one port may send only this many a second, and in a burst.
const maxGeneralQueries, generalQueryBurst = 2, 32

// The other messages that go to every port have a limit of their own, so that they cannot crowd out the queries.
const maxFloods, floodBurst = 10, 64

// relayReport returns the ports to which a host's report goes. Those are the router ports alone,
// since a host that heard the report might suppress its own.
func (l *Listener) relayReport(sender querier.Member, vlan uint16) []topology.PortID {
	ports := l.routers.ports[querier.DomainOf(sender.Addr, vlan)]
	if len(ports) == 0 || !l.mayRelay(sender, vlan) {
		return nil
	}
	return except(sender.Port, slices.Clone(ports))
}

// relayRouterMessage returns the ports to which a router's message goes. A general query also wins the querier election.
func (l *Listener) relayRouterMessage(r router, message *querier.RouterMessage, now time.Time) []topology.PortID {
	ports := slices.Clone(l.routers.ports[r.domain])
	switch message.Kind {
	case querier.Advertisement, querier.Hello, querier.Unrecognised:
		// Snooping switches and routers that we have not yet heard need these too. Over the limit, the known routers still get them.
		if l.ports[r.Port].floods.AllowN(now, 1) {
			ports = slices.Collect(maps.Keys(l.ports))
		}
	case querier.PIM:
	case querier.GroupQuery:
		for _, port := range l.querier.PortsOf(querier.Group{Addr: message.Group, VLAN: r.domain.VLAN}) {
			ports = withPort(ports, port)
		}
	case querier.GeneralQuery:
		if !l.ports[r.Port].generalQueries.AllowN(now, 1) {
			l.complain(r.Port, tooMany("general queries a second", maxGeneralQueries), now)
			return nil
		}
		l.querier.Yield(r.domain, message.Hold, now)
		ports = slices.Collect(maps.Keys(l.ports))
	}
	return except(r.Port, ports)
}

func except(ingress topology.PortID, ports []topology.PortID) []topology.PortID {
	return slices.DeleteFunc(ports, func(port topology.PortID) bool { return port == ingress })
}
