package settings

import (
	"fmt"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/hostnames"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/internal/format/textfile"
)

// termFields returns the fields for the keys that a policy and a session have in common. The fields store
// their values in r.
func termFields(r *controller.Request, hosts hostReader) map[string]field {
	return map[string]field{
		"name":      into(&r.Name, func(text string) (string, error) { return textfile.Name(text), nil }),
		"vlan":      into(&r.VLAN, parseWhole[uint16]),
		"rate":      into(&r.Traffic.Rate, quantity.ParseRate),
		"burst":     into(&r.Traffic.Burst, quantity.ParseSize),
		"max-delay": into(&r.MaxDelay, quantity.ParseDuration),
		"max-skew": scalar(func(text string) error {
			skew, err := quantity.ParseDuration(text)
			r.MaxSkew = &skew
			return err
		}),
		"priority":  into(&r.Priority, parseWhole[int]),
		"hold":      into(&r.Hold, parseHold),
		"budgets":   into(&r.Budgets, parseBudgets),
		"preempt":   into(&r.Preempt, parseBool),
		"join-from": hosts.prefixList(&r.Join.From),
		"join-port": each(scalar(func(text string) error {
			r.Join.Ports = append(r.Join.Ports, text)
			return nil
		})),
	}
}

func readPolicy(node *yaml.Node, names hostnames.Table) (policy controller.Policy, err error) {
	hosts := newHostReader(names, node)
	fields := termFields(&policy.Terms, hosts)
	fields["groups"] = into(&policy.Groups, quantity.ParsePrefix)
	fields["sources"] = hosts.prefixList(&policy.Sources)
	if err := readMapping(node, fields, "name", "groups", "rate", "burst", "max-delay"); err != nil {
		return policy, err
	}
	if err := policy.Validate(); err != nil {
		return policy, errorAt(node, "%w", err)
	}
	return policy, nil
}

func parseWhole[T int | uint16](text string) (T, error) {
	number, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0, fmt.Errorf("%q is not a whole number from 0 to 65535", text)
	}
	return T(number), nil
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", text)
}

func parseHold(text string) (controller.Hold, error) {
	switch hold := controller.Hold(strings.ToLower(text)); hold {
	case "auto":
		return "", nil
	case controller.HoldAlways, controller.HoldNever:
		return hold, nil
	}
	return "", fmt.Errorf("%q is not one of auto, always, never", text)
}

func parseBudgets(text string) (controller.BudgetRule, error) {
	switch rule := controller.BudgetRule(strings.ToLower(text)); rule {
	case "default":
		return "", nil
	case controller.BurstOnce, controller.Additive:
		return rule, nil
	}
	return "", fmt.Errorf("%q is not one of default, burst-once, additive", text)
}
