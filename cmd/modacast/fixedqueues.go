package main

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/pflag"

	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/auto"
	"github.com/modacast/modacast/qos/fixed"
	"github.com/modacast/modacast/topology"
)

// fixedFlags describe the strict-priority queues that ports already have.
type fixedFlags struct {
	queues          perPort[[]qos.QueueID]
	limits          perPort[[]time.Duration]
	buffers, frames perPort[topology.Size]
}

func (f *fixedFlags) add(flags *pflag.FlagSet) {
	const scopes = "; PORT=, ID/PORT= or ID/*= before it for some ports; repeatable"
	*f = fixedFlags{perPort[[]qos.QueueID]{}, perPort[[]time.Duration]{}, perPort[topology.Size]{}, perPort[topology.Size]{}}
	flags.Func("fixed-queues", "`list` of the ids of a port's strict-priority queues above queue 0, highest first"+scopes, listSetter(f.queues, parseFixedQueue))
	flags.Func("fixed-limits", "`list` of the longest wait in each fixed queue, if not to follow from the rate"+scopes,
		listSetter(f.limits, quantity.ParseDuration))
	flags.Func("fixed-buffer", "`size` that each fixed queue holds, if not 1,000 frames"+scopes, f.buffers.setter(parsePositiveSize))
	flags.Func("fixed-frame", "`size` of the largest packet in queue 0, if not 1518B"+scopes, f.frames.setter(parsePositiveSize))
}

func parseFixedQueue(text string) (qos.QueueID, error) {
	id, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return 0, fmt.Errorf("%q is not a queue id", text)
	}
	return qos.QueueID(id), nil
}

func parsePositiveSize(text string) (topology.Size, error) {
	size, err := quantity.ParseSize(text)
	if err == nil && size <= 0 {
		err = errors.New("the size must be positive")
	}
	return size, err
}

// fixedSettings returns what the flags say of a port with fixed queues.
func (f *queueFlags) fixedSettings(port topology.Port) fixed.Settings {
	return fixed.Settings{
		Queues: f.fixed.queues.of(port), Limits: f.fixed.limits.of(port), Rate: f.rate(port),
		Buffer: f.fixed.buffers.of(port), Frame: f.fixed.frames.of(port),
	}
}

// checkFixed validates the settings of every set of ports that a flag names.
func (f *queueFlags) checkFixed() error {
	scopes := sortedScopes(f.fixed.queues.scopes(), f.fixed.limits.scopes(), f.fixed.buffers.scopes(), f.fixed.frames.scopes())
	switch {
	case !f.chooses(auto.Fixed) && len(scopes) > 0:
		return errors.New("--fixed-queues, --fixed-limits, --fixed-buffer and --fixed-frame need --queues fixed")
	case !f.chooses(auto.Fixed):
		return nil
	case len(f.fixed.queues) == 0:
		return errors.New("--queues fixed needs --fixed-queues, with the ids of the ports' strict-priority queues, such as 1,2,3")
	}
	for _, scope := range scopes {
		settings := fixed.Settings{
			Queues: f.fixed.queues.within(scope), Limits: f.fixed.limits.within(scope), Rate: f.rates.within(scope),
			Buffer: f.fixed.buffers.within(scope), Frame: f.fixed.frames.within(scope),
		}
		if err := settings.Validate(); err != nil {
			return fmt.Errorf("%v: %w", scope, err)
		}
	}
	return nil
}

func (f *queueFlags) openFixed() (*fixed.Backend, error) {
	return fixed.New(fixed.Options{ForPort: f.fixedSettings})
}
