package plugin

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/hostnames"
	"github.com/modacast/modacast/internal/protocol/querier"
	"github.com/modacast/modacast/plugin/internal/membership"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Config sets up a [Plugin].
type Config struct {
	// Queues runs the ports' queues. It is required.
	Queues qos.Queues
	// Holders, unless nil, runs the agents that hold packets.
	Holders qos.Holders
	// Store, unless nil, keeps the sessions. They then outlive the plugin, and the
	// next one takes them up.
	Store Store
	// Fence is for a plugin that takes turns with others. It is called before each change
	// to a port, and returns an error once this one is no longer in charge. The host
	// must fence the switches.
	Fence func() error
	// Allowance is added to every link's budget for switch noise. Zero means
	// [qos.DefaultAllowance].
	Allowance time.Duration
	// Allowances replaces it for single switches. A key is a switch's name, or its datapath id in hexadecimal.
	// An id with letters needs a leading 0x or all 16 digits, and an id comes before a name.
	Allowances map[string]time.Duration
	// HostNames are names that the API accepts in place of addresses. The first 256 of those hosts are looked for.
	HostNames []HostName
	// Budgets is the rule for sessions that name none. The zero value means [controller.BurstOnce].
	Budgets controller.BudgetRule
	// Share, unless nil, gives the most of a port's rate that sessions may book,
	// from 0 to 1. The back end may allow less.
	Share func(topology.Port) float64
	// Layout is our part of the switches. The zero value means [qos.DefaultLayout].
	Layout  qos.Layout
	Querier Querier
	// Policies make sessions by themselves. Of those that cover a stream, the first counts.
	Policies []controller.Policy
	// Join limits who may join any session, on top of each session's own limit.
	Join controller.JoinLimit
	// Routes say which hosts are behind which routers. The longest prefix counts, and no router may itself be behind a router.
	Routes []Route
	// AllowBridged, unless nil, reports whether sessions may leave by a port whose link has another
	// bridge in it. That bridge's queueing is not covered by any bound.
	AllowBridged func(topology.Port) bool
	// OtherController says that another controller forwards the rest of the traffic. [Beside], [Proxy] and [Shared] imply it.
	OtherController bool
	// Log may be nil.
	Log *slog.Logger
}

// Route says that the hosts in a prefix are reached through a router. A bound covers the path as far as the router's port.
type Route struct {
	Prefix netip.Prefix
	Router netip.Addr
	// Direct, in place of a router, says that the hosts are attached directly. A default route needs such a route beside it.
	Direct bool
}

// Querier sets up IGMP and MLD. The zero value has it on, with its defaults.
type Querier struct {
	// Off leaves IGMP and MLD to others. Only named receivers are then served.
	Off bool
	// Interval is the time between general queries: a minute, unless set.
	Interval time.Duration
	// MaxGroups and ReportsPerSecond limit each port: to 1,024 and 1,000, unless set.
	MaxGroups, ReportsPerSecond int
}

func (c Config) withDefaults() Config {
	c.Allowance = cmp.Or(c.Allowance, qos.DefaultAllowance)
	c.Layout = cmp.Or(c.Layout, qos.DefaultLayout())
	c.Log = orDiscard(c.Log)
	c.Policies = slices.Clone(c.Policies)
	c.HostNames = slices.Clone(c.HostNames)
	c.Join = controller.JoinLimit{From: slices.Clone(c.Join.From), Ports: slices.Clone(c.Join.Ports)}
	return c
}

// Check returns the error that [New] would give, but for a missing back end.
func (c Config) Check() error {
	c = c.withDefaults()
	switch q := c.Querier; {
	case c.Allowance < 0:
		return fmt.Errorf("the allowance, %v, is negative", c.Allowance)
	case q.Interval != 0 && (q.Interval < time.Second || q.Interval > time.Hour):
		return fmt.Errorf("the query interval, %v, is not between a second and an hour", q.Interval)
	case q.MaxGroups < 0 || q.ReportsPerSecond < 0:
		return errors.New("a limit on groups or reports is negative")
	case q.Off && len(c.Policies) > 0:
		return errors.New("policies need IGMP and MLD, which are turned off")
	}
	for i, policy := range c.Policies {
		if err := policy.Validate(); err != nil {
			return err
		}
		if slices.ContainsFunc(c.Policies[:i], func(other controller.Policy) bool { return other.Terms.Name == policy.Terms.Name }) {
			return fmt.Errorf("two policies are called %q", policy.Terms.Name)
		}
	}
	return cmp.Or(c.Budgets.Validate(), c.Join.Validate(), c.checkRoutes(), c.checkAllowances(), hostnames.Table(c.HostNames).Validate(), c.Layout.Validate())
}

func (c Config) forController() controller.Config {
	return controller.Config{Allowance: c.Allowance, Budgets: c.Budgets, Layout: c.Layout}
}

func (c Config) forMembership(otherController *atomic.Bool) membership.Config {
	config := membership.Config{Layout: c.Layout, Policies: c.Policies, Join: c.Join, Routers: c.routers(), OtherController: otherController}
	config.RouterOf = c.routerOf()
	if q := c.Querier; !q.Off {
		config.Querier = &querier.Config{QueryInterval: q.Interval, MaxGroups: q.MaxGroups, ReportsPerSecond: q.ReportsPerSecond}
	}
	return config
}

func (c Config) inCharge() error {
	if c.Fence == nil {
		return nil
	}
	return c.Fence()
}

func orDiscard(log *slog.Logger) *slog.Logger {
	if log == nil {
		return slog.New(slog.DiscardHandler)
	}
	return log
}
