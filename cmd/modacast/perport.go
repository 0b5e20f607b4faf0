package main

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// portScope is the ports to which a flag's value applies. Its zero value is every port.
type portScope struct {
	onOneSwitch bool
	sw          openflow.DatapathID
	// name is empty for ports of any name.
	name string
}

func (s portScope) String() string {
	switch {
	case s.onOneSwitch && s.name != "":
		return fmt.Sprintf("port %s of switch %v", s.name, s.sw)
	case s.onOneSwitch:
		return fmt.Sprintf("switch %v", s.sw)
	case s.name != "":
		return "port " + s.name
	}
	return "all ports"
}

// cutScope splits [[ID/]PORT=]VALUE. A PORT of * stands for all the ports of its switch.
func cutScope(text string) (scope portScope, value string, err error) {
	ports, value, scoped := strings.Cut(text, "=")
	if !scoped {
		return portScope{}, text, nil
	}
	sw, name, onOneSwitch := strings.Cut(strings.TrimSpace(ports), "/")
	if onOneSwitch {
		scope.onOneSwitch = true
		scope.sw, err = parseDatapathID(sw)
	} else {
		name = sw
	}
	if name == "" {
		return portScope{}, "", errors.New("the port's name is missing")
	}
	if name != "*" {
		scope.name = name
	}
	return scope, strings.TrimSpace(value), err
}

// perPort holds the values of a flag of the form [[ID/]PORT=]VALUE.
type perPort[T any] map[portScope]T

// of returns the value with the narrowest scope that has the port, or zero.
func (p perPort[T]) of(port topology.Port) T {
	return p.within(portScope{true, port.ID.Switch, port.Name})
}

// within returns the value with the narrowest scope that has all the ports of another scope, or zero.
func (p perPort[T]) within(ports portScope) T {
	for _, scope := range [...]portScope{ports, {name: ports.name}, {ports.onOneSwitch, ports.sw, ""}} {
		// A scope without a name must not reach the value for every port before that of its switch.
		if found, given := p[scope]; given && scope != (portScope{}) {
			return found
		}
	}
	return p[portScope{}]
}

func (p perPort[T]) scopes() []portScope { return slices.Collect(maps.Keys(p)) }

// sortedScopes merges lists of scopes, in a fixed order.
func sortedScopes(lists ...[]portScope) []portScope {
	scopes := slices.Concat(lists...)
	slices.SortFunc(scopes, func(a, b portScope) int { return strings.Compare(a.String(), b.String()) })
	return slices.Compact(scopes)
}

// setter returns the function that takes one use of the flag.
func (p perPort[T]) setter(parse func(string) (T, error)) func(string) error {
	return func(text string) error {
		scope, value, err := cutScope(text)
		if err != nil {
			return err
		}
		p[scope], err = parse(value)
		return err
	}
}

// listSetter is [perPort.setter] for a flag whose VALUE is a list with commas.
//
// A variable or a YAML list in brackets arrives already split at its commas. So an item with no scope continues the list
// before it, unless either of the two came as part of a whole list.
func listSetter[T any](p perPort[[]T], parse func(string) (T, error)) func(string) error {
	var current portScope
	var afterSingle bool
	return func(text string) (err error) {
		items := strings.Split(text, ",")
		continues := afterSingle && len(items) == 1
		afterSingle = len(items) == 1
		for _, item := range items {
			if !continues || strings.Contains(item, "=") {
				current, item, err = cutScope(item)
				if err != nil {
					return err
				}
				p[current] = nil
			}
			continues = true
			value, err := parse(strings.TrimSpace(item))
			if err != nil {
				return err
			}
			p[current] = append(p[current], value)
		}
		return nil
	}
}
