package main

import (
	"errors"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
)

const allowanceUsage = "switch noise to allow for on each link"

func parseAllowance(text string) (time.Duration, error) {
	value, err := quantity.ParseDuration(text)
	if err == nil && (value <= 0 || value > time.Second) {
		err = errors.New("it must be positive, and at most a second")
	}
	return value, err
}

// addAllowance adds the flag that sets one allowance for all switches.
func addAllowance(flags *pflag.FlagSet, allowance *time.Duration) {
	*allowance = qos.DefaultAllowance
	addQuantity(flags, allowance, "allowance", "time", parseAllowance, allowanceUsage)
}

// allowancesFlag sets the default allowance, or with SWITCH=TIME that of one switch.
type allowancesFlag struct{ config *plugin.Config }

func addAllowances(flags *pflag.FlagSet, config *plugin.Config) {
	config.Allowance = qos.DefaultAllowance
	config.Allowances = map[string]time.Duration{}
	flags.Var(allowancesFlag{config}, "allowance", allowanceUsage+", or SWITCH=time for the links that leave one switch; repeatable")
}

func (allowancesFlag) Type() string { return "time" }

func (f allowancesFlag) String() string { return f.config.Allowance.String() }

func (f allowancesFlag) Set(text string) (err error) {
	if sw, value, forOne := strings.Cut(text, "="); forOne {
		f.config.Allowances[strings.TrimSpace(sw)], err = parseAllowance(value)
		return err
	}
	f.config.Allowance, err = parseAllowance(text)
	return err
}
