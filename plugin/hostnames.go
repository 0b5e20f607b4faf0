package plugin

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/internal/format/hostnames"
)

const (
	// mostSoughtByName limits how many named hosts are looked for without a session, since each search is a broadcast.
	mostSoughtByName = 256
	// renewSearch is how often discovery is told again to look for them.
	renewSearch = 30 * time.Second
)

// HostName gives a name to an address. Its fields are Name and Addr.
type HostName = hostnames.Entry

// HostNames returns a copy of [Config.HostNames].
func (p *Plugin) HostNames() []HostName { return slices.Clone(p.config.HostNames) }

// seekNamedHosts keeps the named hosts in the graph until ctx ends, so that the map can show them.
func (p *Plugin) seekNamedHosts(ctx context.Context) {
	var addrs []netip.Addr
	for _, host := range p.config.HostNames {
		if len(addrs) < mostSoughtByName && !slices.Contains(addrs, host.Addr) {
			addrs = append(addrs, host.Addr)
		}
	}
	for len(addrs) > 0 {
		p.discovery.Watch(addrs, 0)
		select {
		case <-ctx.Done():
			return
		case <-time.After(renewSearch):
		}
	}
}
