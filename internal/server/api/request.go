package api

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/hostnames"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/qos"
)

// holdAuto is the API's name for the zero value of [controller.Hold].
const holdAuto = "auto"

func parseHold(text string) controller.Hold {
	if text == holdAuto {
		return ""
	}
	return controller.Hold(text)
}

// DefaultBudgets is the API's name for the zero value of [controller.BudgetRule], which leaves the choice of
// rule to the server.
const DefaultBudgets = "default"

func parseBudgets(text string) controller.BudgetRule {
	if text == DefaultBudgets {
		return ""
	}
	return controller.BudgetRule(text)
}

// addresses parses IP addresses and hosts' names, and remembers the first error.
type addresses struct {
	names hostnames.Table
	// group decides which of a name's addresses is meant.
	group netip.Addr
	fault error
}

// newAddresses starts by parsing the group.
func newAddresses(names hostnames.Table, group string) *addresses {
	addr, err := netip.ParseAddr(strings.TrimSpace(group))
	a := &addresses{names: names, group: addr}
	if err != nil {
		a.note("group", fmt.Errorf("%q is not an IP address", group))
	}
	return a
}

func (a *addresses) note(role string, err error) {
	if err != nil && a.fault == nil {
		a.fault = fmt.Errorf("%w: %s %w", controller.ErrInvalid, role, err)
	}
}

func (a *addresses) host(role, text string) netip.Addr {
	addr, err := a.names.Addr(normalizeName(strings.TrimSpace(text)), a.group)
	a.note(role, err)
	return addr
}

func (a *addresses) receivers(texts []string) (list []netip.Addr) {
	for _, text := range texts {
		list = append(list, a.host("receiver", text))
	}
	return list
}

func (a *addresses) prefixes(texts []string) (list []netip.Prefix) {
	for _, text := range texts {
		prefixes, err := a.names.Prefixes(normalizeName(strings.TrimSpace(text)), a.group)
		a.note("join-from", err)
		list = append(list, prefixes...)
	}
	return list
}

func texts[T fmt.Stringer](addrs []T) (list []string) {
	for _, addr := range addrs {
		list = append(list, addr.String())
	}
	return list
}

// normalizeName converts a name to Unicode NFC, so that different encodings of an accented letter name the
// same session. Names from files are normalised in the same way.
func normalizeName(name string) string { return norm.NFC.String(name) }

// Parse validates a request from the API, and converts it to the controller's form.
func Parse(r Request) (controller.Request, error) { return ParseNamed(r, nil) }

// ParseNamed is [Parse] for a request that may give hosts by name.
func ParseNamed(r Request, names hostnames.Table) (controller.Request, error) {
	read := newAddresses(names, r.Group)
	request := controller.Request{
		Name: normalizeName(r.Name), Source: read.host("source", r.Source), Group: read.group, VLAN: r.VLAN,
		Receivers: read.receivers(r.Receivers), Open: r.Open, Join: controller.JoinLimit{From: read.prefixes(r.JoinFrom), Ports: r.JoinPorts},
		Traffic: qos.Traffic{Rate: r.Rate, Burst: r.Burst}, MaxDelay: r.MaxDelay.Duration(), Priority: r.Priority, Preempt: r.Preempt,
		Hold: parseHold(r.Hold), Budgets: parseBudgets(r.Budgets),
	}
	if r.MaxSkew != nil {
		request.MaxSkew = new(r.MaxSkew.Duration())
	}
	if read.fault != nil {
		return request, read.fault
	}
	return request, request.Validate()
}

// NewRequest converts a request to the API's form.
func NewRequest(r controller.Request) Request {
	request := Request{
		Name: r.Name, Source: r.Source.String(), Group: r.Group.String(), VLAN: r.VLAN, Receivers: texts(r.Receivers), Open: r.Open,
		Rate: r.Traffic.Rate, Burst: r.Traffic.Burst, MaxDelay: quantity.InMicros(r.MaxDelay), Priority: r.Priority, Preempt: r.Preempt,
		Hold: cmp.Or(string(r.Hold), holdAuto), Budgets: string(r.Budgets), JoinFrom: texts(r.Join.From), JoinPorts: r.Join.Ports,
	}
	if r.MaxSkew != nil {
		request.MaxSkew = new(quantity.InMicros(*r.MaxSkew))
	}
	return request
}

// applyChange modifies r as the change says.
func applyChange(c Change, names hostnames.Table, r *controller.Request) error {
	read := addresses{names: names, group: r.Group}
	add := read.receivers(c.Add)
	remove := read.receivers(c.Remove)
	if c.JoinFrom != nil {
		r.Join.From = read.prefixes(*c.JoinFrom)
	}
	if read.fault != nil {
		return read.fault
	}
	for _, addr := range remove {
		if !slices.Contains(r.Receivers, addr) {
			return fmt.Errorf("%w: %v is not a named receiver of %q", controller.ErrInvalid, addr, r.Name)
		}
	}
	r.Receivers = slices.DeleteFunc(r.Receivers, func(addr netip.Addr) bool { return slices.Contains(remove, addr) })
	for _, addr := range add {
		if !slices.Contains(r.Receivers, addr) {
			r.Receivers = append(r.Receivers, addr)
		}
	}
	setIf(&r.Open, c.Open)
	setIf(&r.Join.Ports, c.JoinPorts)
	setIf(&r.Traffic.Rate, c.Rate)
	setIf(&r.Traffic.Burst, c.Burst)
	setIf(&r.Priority, c.Priority)
	setIf(&r.Preempt, c.Preempt)
	if c.Hold != nil {
		r.Hold = parseHold(*c.Hold)
	}
	if c.Budgets != nil {
		r.Budgets = parseBudgets(*c.Budgets)
	}
	if c.MaxDelay != nil {
		r.MaxDelay = c.MaxDelay.Duration()
	}
	switch {
	case c.MaxSkew != nil && c.NoMaxSkew:
		return fmt.Errorf("%w: the bound on skew is both set and taken away", controller.ErrInvalid)
	case c.MaxSkew != nil:
		r.MaxSkew = new(c.MaxSkew.Duration())
	case c.NoMaxSkew:
		r.MaxSkew = nil
	}
	return nil
}

func setIf[T any](target, value *T) {
	if value != nil {
		*target = *value
	}
}
