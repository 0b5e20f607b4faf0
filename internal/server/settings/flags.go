package settings

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/hostnames"
)

const prefix = "MODACAST_"

// Variable returns the name of a flag's environment variable, such as MODACAST_QUERY_INTERVAL for
// query-interval.
func Variable(flag string) string {
	return prefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

func set(flag *pflag.Flag, text string) error {
	if flag.Value.Type() == "bool" {
		on, err := parseBool(text)
		if err != nil {
			return err
		}
		text = strconv.FormatBool(on)
	}
	if err := flag.Value.Set(text); err != nil {
		return err
	}
	flag.Changed = true
	return nil
}

// repeatable reports whether a flag may be given several times. It looks for the word in the flag's help, so
// the behaviour always matches what users read.
func repeatable(flag *pflag.Flag) bool { return strings.Contains(flag.Usage, "repeatable") }

// FromEnvironment sets each flag that was not given from its environment variable. The variable of a
// repeatable flag is a comma-separated list.
func FromEnvironment(flags *pflag.FlagSet, getenv func(string) string) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		values := []string{getenv(Variable(flag.Name))}
		if flag.Changed || values[0] == "" {
			return
		}
		if repeatable(flag) {
			values = strings.Split(values[0], ",")
		}
		for _, value := range values {
			if fault := set(flag, strings.TrimSpace(value)); fault != nil && err == nil {
				err = fmt.Errorf("%s: %w", Variable(flag.Name), fault)
			}
		}
	})
	return err
}

// Policies are those of a configuration file. They are read after its other keys, which name the hosts file.
type Policies []*yaml.Node

// Read returns the policies.
func (p Policies) Read(names hostnames.Table) (policies []controller.Policy, err error) {
	for _, node := range p {
		policy, err := readPolicy(node, names)
		if err != nil {
			return nil, err
		}
		policies = append(policies, policy)
	}
	return policies, nil
}

// FromFile reads a YAML configuration file. It sets each flag that is still unset from the key with the
// flag's name, and returns the file's policies.
func FromFile(flags *pflag.FlagSet, text []byte) (policies Policies, err error) {
	root, err := document(text)
	if root == nil {
		return nil, err
	}
	fields := map[string]field{"policies": each(func(node *yaml.Node) error {
		policies = append(policies, node)
		return nil
	})}
	flags.VisitAll(func(flag *pflag.Flag) {
		overridden := flag.Changed
		one := scalar(func(text string) error {
			if overridden {
				return nil
			}
			return set(flag, text)
		})
		fields[flag.Name] = one
		if repeatable(flag) {
			fields[flag.Name] = each(one)
		}
	})
	delete(fields, "config")
	delete(fields, "help")
	err = readMapping(root, fields)
	return policies, err
}
