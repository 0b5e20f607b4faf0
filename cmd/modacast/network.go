package main

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/modacast/modacast/internal/format/hostnames"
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

// networkFlags describe the equipment around the switches, and who may join.
type networkFlags struct {
	hostsFile string
	// routes and joinFrom may name hosts, so they are parsed once the hosts file has been read.
	routes, joinFrom []string
}

func (f *networkFlags) add(flags *pflag.FlagSet, config *plugin.Config) {
	flags.StringVar(&f.hostsFile, "hosts", "", "`file` in the format of /etc/hosts, whose names are accepted wherever a host's address is")
	var bridged portNames
	bridged.add(flags, "allow-bridged", "`port` whose link has another bridge in it, which sessions may cross at your risk")
	config.AllowBridged = func(port topology.Port) bool { return bridged.has(port.Name) }
	const routeUsage = "`PREFIX=ROUTER`: hosts in that prefix are reached through that router, or with PREFIX=direct through none; repeatable"
	flags.StringArrayVar(&f.routes, "route", nil, routeUsage)
	flags.StringArrayVar(&f.joinFrom, "join-from", nil, "`prefix` of the hosts that may join any session; repeatable (default any)")
	flags.Func("join-port", "`port` whose hosts may join any session; repeatable (default any)", func(text string) error {
		config.Join.Ports = append(config.Join.Ports, text)
		return nil
	})
}

// complete reads the hosts file, and then the flags that may use its names.
func (f *networkFlags) complete(cmd *cobra.Command, config *plugin.Config) (err error) {
	var names hostnames.Table
	if f.hostsFile != "" {
		if names, err = readFile(cmd, f.hostsFile, hostnames.Parse); err != nil {
			return err
		}
	}
	config.HostNames = names
	for _, text := range f.routes {
		route, err := parseRoute(text, names)
		if err != nil {
			return badInput(fmt.Errorf("--route %s: %w", text, err))
		}
		config.Routes = append(config.Routes, route)
	}
	for _, text := range f.joinFrom {
		prefixes, err := names.Prefixes(text, netip.Addr{})
		if err != nil {
			return badInput(fmt.Errorf("--join-from: %w", err))
		}
		config.Join.From = append(config.Join.From, prefixes...)
	}
	return nil
}

func parseRoute(text string, names hostnames.Table) (route plugin.Route, err error) {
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
	route.Router, err = names.Addr(strings.TrimSpace(router), route.Prefix.Addr())
	if err != nil {
		return route, fmt.Errorf("give the router, or the word direct: %w", err)
	}
	return route, nil
}
