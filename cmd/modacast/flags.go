package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/controller"
)

const (
	defaultOpenFlow = "127.0.0.1:6653"
	defaultAPI      = client.DefaultAddress
)

// quantityFlag is a flag whose text needs a parser of its own, such as a rate with its unit.
type quantityFlag[T comparable] struct {
	value *T
	kind  string
	parse func(string) (T, error)
}

func addQuantity[T comparable](flags *pflag.FlagSet, value *T, name, kind string, parse func(string) (T, error), usage string) {
	flags.Var(quantityFlag[T]{value, kind, parse}, name, usage)
}

func (f quantityFlag[T]) Type() string { return f.kind }

func (f quantityFlag[T]) Set(text string) (err error) {
	*f.value, err = f.parse(text)
	return err
}

func (f quantityFlag[T]) String() string {
	var unset T
	if *f.value == unset {
		return ""
	}
	return fmt.Sprint(*f.value)
}

func require(cmd *cobra.Command, names ...string) {
	for _, name := range names {
		cobra.CheckErr(cmd.MarkFlagRequired(name))
	}
}

const budgetsUsage = "charge a burst once along a path, or again at every link so that budgets add up"

// addBudgets adds the --budgets flag of a server or a simulation, which sets the rule for all of its
// sessions.
func addBudgets(flags *pflag.FlagSet, rule *controller.BudgetRule) {
	addChoice(flags, (*string)(rule), "budgets", budgetsUsage, string(controller.BurstOnce), string(controller.Additive))
}

// addChoice adds a flag whose value is one of the choices. The first choice is the default.
func addChoice(flags *pflag.FlagSet, value *string, name, usage string, choices ...string) {
	*value = choices[0]
	addQuantity(flags, value, name, strings.Join(choices, "|"), func(text string) (string, error) {
		text = strings.ToLower(text)
		if !slices.Contains(choices, text) {
			return "", fmt.Errorf("%q is not one of %s", text, strings.Join(choices, ", "))
		}
		return text, nil
	}, usage)
}
