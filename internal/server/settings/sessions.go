package settings

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/hostnames"
	"github.com/modacast/modacast/qos"
)

// ReadSessions reads a YAML or JSON file of sessions. A session that names no receivers is open to joins,
// unless its "open" key says otherwise.
func ReadSessions(text []byte, names hostnames.Table) (sessions []controller.Request, err error) {
	root, err := document(text)
	if err != nil {
		return nil, err
	}
	// An empty file is an error. A failed export leaves an empty file, and `apply --prune` would take it as
	// an order to remove every session.
	if root == nil {
		return nil, errors.New("it is empty; a file with no sessions says `sessions: []`")
	}
	lines := map[string]int{}
	nameByStream := map[qos.Stream]string{}
	list := each(func(node *yaml.Node) error {
		session, err := readSession(node, names)
		switch stream := session.Stream(); {
		case err != nil:
			return err
		case lines[session.Name] != 0:
			return errorAt(node, "the name %q is taken, on line %d", session.Name, lines[session.Name])
		case nameByStream[stream] != "":
			return errorAt(node, "%q already carries %v from %v", nameByStream[stream], stream.Group, stream.Source)
		}
		lines[session.Name] = node.Line
		nameByStream[session.Stream()] = session.Name
		sessions = append(sessions, session)
		return nil
	})
	err = readMapping(root, map[string]field{"sessions": func(node *yaml.Node) error {
		if isEmpty(node) {
			return errors.New("its value is missing; write [] for none")
		}
		return list(node)
	}}, "sessions")
	return sessions, err
}

func readSession(node *yaml.Node, names hostnames.Table) (r controller.Request, err error) {
	var open *bool
	hosts := newHostReader(names, node)
	fields := termFields(&r, hosts)
	fields["source"] = into(&r.Source, hosts.addr)
	fields["group"] = into(&r.Group, parseAddr)
	fields["receivers"] = each(scalar(func(text string) error {
		addr, err := hosts.addr(text)
		r.Receivers = append(r.Receivers, addr)
		return err
	}))
	fields["open"] = into(&open, func(text string) (*bool, error) {
		on, err := parseBool(text)
		return &on, err
	})
	if err := readMapping(node, fields, "name", "source", "group", "rate", "burst", "max-delay"); err != nil {
		return r, err
	}
	r.Open = len(r.Receivers) == 0
	if open != nil {
		r.Open = *open
	}
	if err := r.Validate(); err != nil {
		return r, errorAt(node, "%w", err)
	}
	return r, nil
}

func parseAddr(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil {
		return addr, fmt.Errorf("%q is not an IP address", text)
	}
	return addr, nil
}

// SessionsFile is the content of a file that [ReadSessions] reads. It can be encoded as YAML or as JSON.
type SessionsFile struct {
	Sessions []sessionEntry `json:"sessions" yaml:"sessions"`
}

type sessionEntry struct {
	Name      string                `json:"name" yaml:"name"`
	Source    netip.Addr            `json:"source" yaml:"source"`
	Group     netip.Addr            `json:"group" yaml:"group"`
	VLAN      uint16                `json:"vlan,omitempty" yaml:"vlan,omitempty"`
	Receivers []netip.Addr          `json:"receivers,omitempty" yaml:"receivers,omitempty,flow"`
	Open      *bool                 `json:"open,omitempty" yaml:"open,omitempty"`
	JoinFrom  []netip.Prefix        `json:"join-from,omitempty" yaml:"join-from,omitempty,flow"`
	JoinPorts []string              `json:"join-port,omitempty" yaml:"join-port,omitempty,flow"`
	Rate      string                `json:"rate" yaml:"rate"`
	Burst     string                `json:"burst" yaml:"burst"`
	MaxDelay  string                `json:"max-delay" yaml:"max-delay"`
	MaxSkew   string                `json:"max-skew,omitempty" yaml:"max-skew,omitempty"`
	Hold      controller.Hold       `json:"hold,omitempty" yaml:"hold,omitempty"`
	Budgets   controller.BudgetRule `json:"budgets,omitempty" yaml:"budgets,omitempty"`
	Priority  int                   `json:"priority,omitempty" yaml:"priority,omitempty"`
	Preempt   bool                  `json:"preempt,omitempty" yaml:"preempt,omitempty"`
}

// NewSessionsFile converts sessions for export. It writes every quantity exactly, without rounding.
func NewSessionsFile(sessions []controller.Request) SessionsFile {
	file := SessionsFile{Sessions: []sessionEntry{}}
	for _, r := range sessions {
		entry := sessionEntry{
			Name: r.Name, Source: r.Source, Group: r.Group, VLAN: r.VLAN, Receivers: r.Receivers, JoinFrom: r.Join.From, JoinPorts: r.Join.Ports,
			Rate: exact(int64(r.Traffic.Rate), "bit", "kbit", "Mbit", "Gbit"), Burst: exact(int64(r.Traffic.Burst), "B", "kB", "MB"),
			MaxDelay: exactTime(r.MaxDelay), Hold: r.Hold, Budgets: r.Budgets, Priority: r.Priority, Preempt: r.Preempt,
		}
		if r.Open || len(r.Receivers) == 0 {
			entry.Open = &r.Open
		}
		if r.MaxSkew != nil {
			entry.MaxSkew = exactTime(*r.MaxSkew)
		}
		file.Sessions = append(file.Sessions, entry)
	}
	return file
}

func exactTime(span time.Duration) string { return exact(int64(span), "ns", "us", "ms", "s") }

// exact formats value in the largest unit that gives a whole number. value is in the first unit, and each
// further unit is 1,000 times the previous one.
func exact(value int64, units ...string) string {
	for len(units) > 1 && value%1000 == 0 {
		value /= 1000
		units = units[1:]
	}
	return strconv.FormatInt(value, 10) + units[0]
}
