package main

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/topology"
)

// portNames is the value of a flag that gives consent for some ports, or with "all" for every port.
type portNames []string

func (p *portNames) add(flags *pflag.FlagSet, name, usage string) {
	flags.Func(name, usage+"; all for every port; repeatable", func(text string) error {
		if text == "" {
			return errors.New("the port's name is missing")
		}
		*p = append(*p, text)
		return nil
	})
}

func (p *portNames) has(name string) bool {
	return slices.Contains(*p, name) || slices.Contains(*p, "all")
}

// addNetworkFlags adds the flags that describe the equipment around the switches, and who may join.
func addNetworkFlags(flags *pflag.FlagSet, config *plugin.Config) {
	var bridged portNames
	bridged.add(flags, "allow-bridged", "`port` whose link has another bridge in it, which sessions may cross at your risk")
	config.AllowBridged = func(port topology.Port) bool { return bridged.has(port.Name) }
	const routeUsage = "`PREFIX=ROUTER`: hosts in that prefix are reached through that router, or with PREFIX=direct through none; repeatable"
	flags.Func("route", routeUsage, func(text string) error {
		route, err := parseRoute(text)
		config.Routes = append(config.Routes, route)
		return err
	})
	flags.Func("join-from", "`prefix` of the hosts that may join any session; repeatable (default any)", func(text string) error {
		prefix, err := quantity.ParsePrefix(text)
		config.Join.From = append(config.Join.From, prefix)
		return err
	})
	flags.Func("join-port", "`port` whose hosts may join any session; repeatable (default any)", func(text string) error {
		config.Join.Ports = append(config.Join.Ports, text)
		return nil
	})
}

func parseRoute(text string) (route plugin.Route, err error) {
	prefix, router, found := strings.Cut(text, "=")
	if !found {
		return route, errors.New("write the prefix and its router, such as 10.7.0.0/16=10.0.0.254")
	}
	route.Prefix, err = quantity.ParsePrefix(strings.TrimSpace(prefix))
	if err != nil {
		return route, err
	}
	if strings.TrimSpace(router) == "direct" {
		route.Direct = true
		return route, nil
	}
	route.Router, err = netip.ParseAddr(strings.TrimSpace(router))
	if err != nil {
		return route, fmt.Errorf("the router, %q, is neither an IP address nor the word direct", router)
	}
	return route, nil
}
