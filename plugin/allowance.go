package plugin

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/modacast/modacast/internal/format/switchname"
	"github.com/modacast/modacast/openflow"
)

// allowanceFinder returns a function that gives each switch its allowance.
func (c Config) allowanceFinder() func(openflow.DatapathID, string) time.Duration {
	byID := map[uint64]time.Duration{}
	byName := map[string]time.Duration{}
	for key, allowance := range c.Allowances {
		if id, isID := switchname.ID(key); isID {
			byID[id] = allowance
		} else {
			byName[key] = allowance
		}
	}
	return func(id openflow.DatapathID, name string) time.Duration {
		return cmp.Or(byID[uint64(id)], byName[name], c.Allowance)
	}
}

func (c Config) checkAllowances() error {
	keys := map[uint64]string{}
	for _, key := range slices.Sorted(maps.Keys(c.Allowances)) {
		id, isID := switchname.ID(key)
		switch {
		case key == "":
			return fmt.Errorf("an allowance of %v names no switch", c.Allowances[key])
		case c.Allowances[key] <= 0:
			return fmt.Errorf("the allowance of switch %s, %v, is not positive", key, c.Allowances[key])
		case isID && keys[id] != "":
			return fmt.Errorf("one switch has two allowances, as %s and as %s", keys[id], key)
		case isID:
			keys[id] = key
		}
	}
	return nil
}
